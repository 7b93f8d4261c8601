//! The user's shell, which is a POSIX one or on Windows cmd: quoting the commands that are printed
//! to be pasted, and doing for cmd what it leaves to programs.

use std::path::{Path, PathBuf};

/// A path as one argument, which no program takes for a flag.
pub(super) fn quote(path: &Path) -> String {
    let bytes = path.as_os_str().as_encoded_bytes();
    let bytes = [if bytes.starts_with(b"-") { &b"./"[..] } else { b"" }, bytes].concat();
    if cfg!(windows) { path_for_cmd(&String::from_utf8_lossy(&bytes)) } else { for_sh(&bytes) }
}

/// Any text as one argument.
pub(super) fn quote_text(text: &str) -> String {
    if cfg!(windows) { for_cmd(text) } else { for_sh(text.as_bytes()) }
}

/// On Windows, replaces a name such as `clocks/*.json` with the files that match, if there are any.
/// Other systems' shells have done that, and there a `*` can be part of a name.
pub(super) fn expand(paths: &[PathBuf]) -> Vec<PathBuf> {
    let matching = |pattern: &Path| {
        let name = pattern.file_name()?.to_str().filter(|_| cfg!(windows))?;
        let (start, end) = name.split_once('*')?;
        let entries = Path::new(".").join(pattern.parent()?).read_dir().ok()?.flatten();
        let mut found: Vec<_> = entries
            .filter_map(|entry| entry.file_name().into_string().ok())
            .filter(|name| name.strip_prefix(start).is_some_and(|rest| rest.ends_with(end)))
            .map(|name| pattern.with_file_name(name))
            .collect();
        found.sort();
        Some(found).filter(|found| !found.is_empty())
    };
    paths.iter().flat_map(|path| matching(path).unwrap_or_else(|| vec![path.clone()])).collect()
}

fn is_plain(word: &str, signs: &str) -> bool {
    !word.is_empty()
        && word.chars().all(|letter| letter.is_alphanumeric() || signs.contains(letter))
}

fn for_sh(bytes: &[u8]) -> String {
    let mut quoted = String::new();
    for chunk in bytes.utf8_chunks() {
        match chunk.valid() {
            word if word.is_empty() || is_plain(word, "/._-+:@,") => quoted += word,
            word => quoted += &format!("'{}'", word.replace('\'', r"'\''")),
        }
        // Bytes that are not UTF-8 would not survive being printed and pasted.
        quoted.extend(chunk.invalid().iter().map(|byte| format!(r#""$(printf '\{byte:o}')""#)));
    }
    if quoted.is_empty() { "''".into() } else { quoted }
}

/// Windows takes slashes too, except after `\\?\`, and unlike backslashes they also pass Git Bash.
fn path_for_cmd(path: &str) -> String {
    if path.starts_with(r"\\?\") { for_cmd(path) } else { for_cmd(&path.replace('\\', "/")) }
}

fn for_cmd(word: &str) -> String {
    if is_plain(word, "/._-+:") {
        return word.into();
    }
    // Backslashes count double before a quote.
    let close = |part: &str| part.to_owned() + &part[part.trim_end_matches('\\').len()..] + "\"";
    let enclose = |part: &str| match part {
        "" => String::new(),
        _ => part.split('"').map(|piece| format!("\"{}", close(piece))).collect(),
    };
    // Even between quotes, cmd reads %NAME% as a variable.
    word.split('%').map(enclose).collect::<Vec<_>>().join("^%")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_word_is_quoted_as_its_shell_needs_it() {
        for (word, sh, cmd) in [
            ("bank/Zoë.json", "bank/Zoë.json", "bank/Zoë.json"),
            ("it's $5 & more", r"'it'\''s $5 & more'", r#""it's $5 & more""#),
            ("%OS% a", "'%OS% a'", r#"^%"OS"^%" a""#),
            (r#"a\"b\"#, r#"'a\"b\'"#, r#""a\\""b\\""#),
        ] {
            assert_eq!((for_sh(word.as_bytes()), for_cmd(word)), (sh.into(), cmd.into()));
        }
        assert_eq!(for_sh(b"a b\xff"), r#"'a b'"$(printf '\377')""#);
        assert_eq!(path_for_cmd(r"C:\my bank\"), r#""C:/my bank/""#);
        assert_eq!(quote(Path::new("-a")), "./-a");
    }
}
