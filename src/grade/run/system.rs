//! Processes, ports and private networks, as Linux has them. Other systems show none of it.

use std::collections::BTreeSet;
use std::fs;
use std::path::PathBuf;

/// A socket that listens: its port, and what a process's file descriptor for it links to.
pub(super) type Listener = (u16, PathBuf);

/// Each process's id, with its parent's.
fn processes() -> Vec<(u32, u32)> {
    let with_parent = |entry: fs::DirEntry| {
        let id = entry.file_name().to_str()?.parse().ok()?;
        let stat = fs::read(entry.path().join("stat")).ok()?;
        // The name stands in brackets and may hold anything. The state and the parent follow.
        let stat = String::from_utf8_lossy(&stat);
        Some((id, stat.rsplit_once(')')?.1.split_whitespace().nth(1)?.parse().ok()?))
    };
    fs::read_dir("/proc").into_iter().flatten().flatten().filter_map(with_parent).collect()
}

fn open_files(process: u32) -> impl Iterator<Item = PathBuf> {
    let files = fs::read_dir(format!("/proc/{process}/fd")).into_iter().flatten().flatten();
    files.flat_map(|file| fs::read_link(file.path()))
}

/// All TCP sockets that listen.
pub(super) fn listeners() -> BTreeSet<Listener> {
    const LISTENING: &str = "0A";
    let listener = |line: &str| {
        let columns: Vec<_> = line.split_whitespace().collect();
        let socket = format!("socket:[{}]", columns.get(9)?).into();
        let port = u16::from_str_radix(columns[1].rsplit(':').next()?, 16).ok()?;
        (columns[3] == LISTENING).then_some((port, socket))
    };
    let tables = ["/proc/net/tcp", "/proc/net/tcp6"].map(fs::read_to_string);
    tables.iter().flatten().flat_map(|table| table.lines()).filter_map(listener).collect()
}

/// The ports on which a process or its descendants listen.
pub(super) fn ports_of(ancestor: u32) -> BTreeSet<u16> {
    let (processes, mut family) = (processes(), BTreeSet::from([ancestor]));
    let mut known = 0;
    while known < family.len() {
        known = family.len();
        for (id, parent) in &processes {
            family.extend(family.contains(parent).then_some(*id));
        }
    }
    let files: BTreeSet<_> = family.into_iter().flat_map(open_files).collect();
    listeners().into_iter().filter(|(_, file)| files.contains(file)).map(|(port, _)| port).collect()
}

/// The process that has a socket, if this user may see it.
pub(super) fn owner((_, socket): &Listener) -> Option<u32> {
    let mut ids = processes().into_iter().map(|(id, _)| id);
    ids.find(|id| open_files(*id).any(|file| file == *socket))
}

/// Kills this process's children, and then the orphans that it inherits from them.
#[cfg(target_os = "linux")]
pub(super) fn kill_children() {
    use rustix::process::{Pid, Signal, WaitOptions, kill_process, waitpid};
    loop {
        let children = processes().into_iter().filter(|(_, parent)| *parent == std::process::id());
        let children = children.filter_map(|(id, _)| Pid::from_raw(id.cast_signed()));
        let killed: Vec<_> =
            children.filter(|id| kill_process(*id, Signal::KILL).is_ok()).collect();
        if killed.is_empty() {
            return;
        }
        killed.into_iter().for_each(|id| _ = waitpid(Some(id), WaitOptions::empty()));
    }
}

/// Makes a new network ready. Its loopback starts down, and many machines have no `ip` to raise it.
#[cfg(target_os = "linux")]
pub(super) fn raise_loopback() -> std::io::Result<()> {
    use rustix::net::{AddressFamily, SendFlags, SocketType, send, socket};
    const NEW_LINK: u16 = 16;
    const REQUEST: u16 = 1;
    const LOOPBACK: u32 = 1;
    const UP: u32 = 1;
    let header =
        [&32_u32.to_ne_bytes()[..], &NEW_LINK.to_ne_bytes(), &REQUEST.to_ne_bytes(), &[0; 8]];
    // Its family and type, its index, its flags, and which of them change.
    let link = [0, LOOPBACK, UP, UP].map(u32::to_ne_bytes);
    let kernel = socket(AddressFamily::NETLINK, SocketType::RAW, None)?;
    send(kernel, &[header.concat(), link.concat()].concat(), SendFlags::empty())?;
    // The course's ports are among those that Linux lends to outgoing connections.
    let _ = fs::write("/proc/sys/net/ipv4/ip_local_port_range", "15000 32767");
    let listener = std::net::TcpListener::bind("127.0.0.1:0")?;
    std::net::TcpStream::connect(listener.local_addr()?).map(drop)
}

#[cfg(not(target_os = "linux"))]
pub(super) fn raise_loopback() -> std::io::Result<()> {
    Err(std::io::ErrorKind::Unsupported.into())
}
