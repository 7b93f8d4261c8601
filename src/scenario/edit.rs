//! Changes the branches in the text of a bank's file, and leaves the rest as it was written.

use std::collections::{BTreeMap, BTreeSet};

use jsonc_parser::ParseOptions;
use jsonc_parser::cst::{CstInputValue as Value, CstRootNode};

use super::Scenario;
use super::source::Source;
use crate::bank::BranchId;

/// The text of the file with these branches `added` at their addresses, and those that are `gone`
/// taken out. `None` if it needs no change.
pub(crate) fn with_branches(
    name: &str,
    bytes: &[u8],
    added: &BTreeMap<BranchId, String>,
    gone: &BTreeSet<BranchId>,
) -> Result<Option<String>, String> {
    let (before, _) = Scenario::parse(name, bytes).map_err(|error| error.to_string())?;
    let added: Vec<_> = added.iter().filter(|(id, _)| !before.branches.contains_key(id)).collect();
    if added.is_empty() && !before.branches.keys().any(|id| gone.contains(id)) {
        return Ok(None);
    }
    let source = Source::decode(name, bytes.to_vec()).map_err(|error| error.to_string())?;
    let root = CstRootNode::parse(&source.text, &ParseOptions::default()).ok();
    let Some((root, entries)) = root.and_then(|root| Some((root.clone(), root.array_value()?)))
    else {
        return Err(format!("{name} can be changed only if it is one list in plain JSON"));
    };
    let number = |number: &dyn ToString| Value::Number(number.to_string());
    let entry = |members: Vec<(&str, Value)>| {
        Value::Object(members.into_iter().map(|(key, value)| (key.into(), value)).collect())
    };
    if before.settings.founders().is_none() {
        let founders = Value::Array(before.branches.keys().map(|id| number(id)).collect());
        entries.insert(0, entry(vec![("type", "settings".into()), ("founders", founders)]));
    }
    for (id, address) in added {
        entries.append(entry(vec![
            ("id", number(id)),
            ("type", "branch".into()),
            ("balance", number(&before.opening)),
            ("address", address.as_str().into()),
        ]));
    }
    for entry in entries.elements() {
        let alone = Scenario::parse(name, format!("[{entry}]").as_bytes());
        if alone.is_ok_and(|(alone, _)| alone.branches.keys().any(|id| gone.contains(id))) {
            entry.remove();
        }
    }
    let text = root.to_string();
    Scenario::parse(name, text.as_bytes())
        .map_err(|error| format!("the change would make the file invalid: {error}"))?;
    Ok(Some(text))
}

#[cfg(test)]
mod tests {
    use super::*;

    const FILE: &str = r#"[ // Ours.
  {"id": 1, "type": "branch", "balance": 7, "address": "a:1", "rack": "top"},
  {"id": "2", "type": "Bank", "balance": 7, "address": "b:1"}
]"#;

    fn change(text: &str, address: &str, gone: u32) -> Result<Option<String>, String> {
        let added = [(BranchId(3), address.into())].into();
        with_branches("f", text.as_bytes(), &added, &[BranchId(gone)].into())
    }

    #[test]
    fn a_change_keeps_the_founders_and_all_that_was_written() {
        let text = change(FILE, "c:1", 2).unwrap().unwrap();
        assert!(text.contains("// Ours.") && text.contains(r#""rack": "top""#), "{text}");
        let (scenario, _) = Scenario::parse("f", text.as_bytes()).unwrap();
        let config = scenario.settings.rules().config(&scenario);
        assert_eq!(config.branches, [1, 3].map(BranchId).into());
        assert_eq!(config.founders, [1, 2].map(BranchId).into());
        assert_eq!(change(&text, "c:1", 2), Ok(None));
    }

    #[test]
    fn a_change_that_would_spoil_the_file_is_refused() {
        assert!(change(FILE, "a:1", 2).unwrap_err().contains("same address"));
    }
}
