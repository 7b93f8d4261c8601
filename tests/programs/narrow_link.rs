//! Two real branches, joined by a slow relay on loopback.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use serde_json::{Value, json};

use crate::support::Scratch;

/// Passes connections on to `target` at this rate, and counts their bytes. Returns its own address.
fn relay(target: String, bytes_per_second: u32, passed: Arc<AtomicUsize>) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap().to_string();
    std::thread::spawn(move || {
        for near in listener.incoming().flatten() {
            pass_on(near, &target, bytes_per_second, &passed);
        }
    });
    address
}

pub fn pass_on(near: TcpStream, target: &str, bytes_per_second: u32, passed: &Arc<AtomicUsize>) {
    let Ok(far) = TcpStream::connect(target) else { return };
    for (mut from, mut to) in [(near.try_clone().unwrap(), far.try_clone().unwrap()), (far, near)] {
        let passed = passed.clone();
        std::thread::spawn(move || {
            let mut buffer = [0; 4_096];
            while let Ok(size @ 1..) = from.read(&mut buffer)
                && to.write_all(&buffer[..size]).is_ok()
            {
                passed.fetch_add(size, Relaxed);
                std::thread::sleep(Duration::from_secs(size as u64) / bytes_per_second);
            }
            let _ = to.shutdown(Shutdown::Both);
        });
    }
}

/// Sets this many values of 1,000 bytes at branch 1, and returns the bytes that crossed the relays
/// until branch 2 had them all.
fn burst(values: usize, bytes_per_second: u32) -> usize {
    let scratch = Scratch::with_bank(2, 0);
    let direct: Value = serde_json::from_str(&scratch.read("bank.json")).unwrap();
    let passed = Arc::new(AtomicUsize::new(0));
    let _branches = [(1, 2), (2, 1)].map(|(id, peer)| {
        let mut file = direct.clone();
        let target = file[peer - 1]["address"].as_str().unwrap().into();
        file[peer - 1]["address"] = relay(target, bytes_per_second, passed.clone()).into();
        scratch.write(&format!("{id}.json"), &file.to_string());
        scratch.start(&format!("branch {id}.json --id {id} --delay 0 -q"))
    });
    scratch.wait_for_agreement("");

    let set = |key| json!({"interface": "set", "key": key, "value": "v".repeat(1_000), "dest": 1});
    let events: Vec<_> = (0..values).map(set).collect();
    let mut file = direct;
    file.as_array_mut().unwrap().push(json!({"type": "customer", "id": 1, "events": events}));
    scratch.write("burst.json", &file.to_string());
    scratch.run("customer burst.json --batch 1024 -q").exits(0);
    scratch.wait_for_agreement("");
    passed.load(Relaxed)
}

#[test]
fn a_burst_of_two_megabytes_crosses_500_kilobytes_a_second_about_once() {
    let bytes = burst(2_000, 500_000);
    assert!((2_000_000..3_000_000).contains(&bytes), "{bytes} bytes");
}

#[test]
fn a_batch_of_large_values_crosses_384_kilobits_a_second_about_once() {
    let bytes = burst(500, 48_000);
    assert!((500_000..750_000).contains(&bytes), "{bytes} bytes");
}
