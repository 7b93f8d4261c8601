//! Reads a result as someone saved it.
//!
//! What cannot be made out as entries and replies is an error. A value that is merely wrong, such
//! as a balance of 4.5, is kept, so that it counts against one event and not the whole file.

use std::path::Path;

use super::Format;
use super::document::{Kind, Node};
use super::fields::{Fields, Shape, Warnings};
use super::reported::{Place, Reported, ResultFile};
use super::source::{InputError, Source};
use super::stray;
use super::values::letters;
use crate::bank::{BranchId, CustomerId, Money, Text};

/// An entry that holds replies.
const ENTRY: Shape = Shape {
    aliases: &[("customer", "id"), ("customer-id", "id")],
    ..Shape::new("entry", &["id", "recv"])
};

/// A reply, inside an entry or in place of one.
const REPLY: Shape = Shape {
    aliases: &[
        ("customer-id", "customer"),
        ("event-id", "event"),
        ("customer-request-id", "event"),
        ("dest", "branch"),
        ("branch-id", "branch"),
        ("status", "result"),
    ],
    ..Shape::new(
        "reply",
        &[
            "id",
            "customer",
            "event",
            "interface",
            "branch",
            "account",
            "key",
            "value",
            "result",
            "balance",
            "money",
        ],
    )
};

/// The words for success, besides those that begin like it. Any other word means a refusal.
const SUCCESS: [&str; 7] = ["ok", "true", "done", "complete", "completed", "accepted", "approved"];

const AN_ENTRY: &str = "an entry of a result, such as {\"id\": 1, \"balance\": 0}";

impl ResultFile {
    /// Reads a file or a pipe. The strings are warnings, ready to print.
    pub fn read(path: &Path) -> Result<(Self, Vec<String>), InputError> {
        Self::from_source(Source::read(path)?)
    }

    /// Like [`Self::read`], for bytes that messages call `name`.
    pub fn parse(name: &str, bytes: Vec<u8>) -> Result<(Self, Vec<String>), InputError> {
        Self::from_source(Source::decode(name, bytes)?)
    }

    fn from_source(source: Source) -> Result<(Self, Vec<String>), InputError> {
        let (document, stray) = stray::parse_among_text(source)?;
        let mut reader = Reader::default();
        reader.add(document.root())?;
        let Reader { mut file, has_lists, warnings } = reader;
        let is_one_each = file.replies.len() == file.entries && file.empty_entries.is_empty();
        file.format = match file.entries {
            0 => None,
            _ if !has_lists && !file.replies.iter().any(Reported::is_write) => {
                Some(Format::Balance)
            }
            _ if is_one_each => Some(Format::Events),
            _ => Some(Format::Recv),
        };
        file.has_stray_text = stray.is_some();
        Ok((file, stray.into_iter().chain(warnings.into_lines()).collect()))
    }
}

#[derive(Default)]
struct Reader {
    file: ResultFile,
    /// Whether any entry holds a list of replies.
    has_lists: bool,
    warnings: Warnings,
}

impl Reader {
    /// Adds an entry, or all that a list holds.
    fn add(&mut self, node: Node<'_>) -> Result<(), InputError> {
        match node.kind() {
            Kind::List => return node.children().try_for_each(|child| self.add(child)),
            Kind::Object => {}
            _ => return Err(node.is_not(AN_ENTRY)),
        }
        let is_branch = |value: Node| value.is_name("branch") || value.is_name("bank");
        if node.member(&["type"]).is_some_and(|(_, kind)| is_branch(kind)) {
            return Err(node.error(
                "this entry is a branch, as in an input or a file of logical clocks, but a result \
                 holds the customers' replies",
            ));
        }
        let Some((key, replies)) = list_of_replies(node)? else {
            self.file.entries += 1;
            let reply = self.reply(node, None)?;
            let place = Place { entry: self.file.entries, reply: None };
            self.file.replies.push(Reported { place, ..reply });
            return Ok(());
        };
        let fields = Fields::peek(node, &ENTRY)?;
        if fields.iter().next().is_none() {
            // An object such as {"output": [...]} only wraps the entries.
            return self.add(replies);
        }
        for (other, _) in node.members().filter(|(other, _)| other.text() != key.text()) {
            if ENTRY.key(other).is_none() {
                self.warnings.unknown_key(other, &ENTRY);
            }
        }
        self.add_replies(&fields, replies)
    }

    fn add_replies(&mut self, entry: &Fields<'_>, replies: Node<'_>) -> Result<(), InputError> {
        self.has_lists = true;
        self.file.entries += 1;
        let mut holder = Reported::default();
        holder.place.entry = self.file.entries;
        holder.customer = holder.take(entry, "id", Node::whole).map(CustomerId);
        let replies: Vec<_> =
            if replies.kind() == Kind::List { replies.children().collect() } else { vec![replies] };
        for (index, node) in replies.iter().enumerate() {
            let mut reply = self.reply(*node, Some(&holder))?;
            reply.place.reply = (replies.len() > 1).then_some(index + 1);
            self.file.replies.push(reply);
        }
        self.file.empty_entries.extend(replies.is_empty().then_some(holder));
        Ok(())
    }

    /// Reads a reply. `holder` is what the entry around it says, if there is one.
    fn reply(&mut self, node: Node<'_>, holder: Option<&Reported>) -> Result<Reported, InputError> {
        let fields = Fields::read(node, &REPLY, &mut self.warnings)?;
        let value = node.member(&["value"]);
        if fields.iter().next().is_none() && value.is_none() && holder.is_none() {
            return Err(node.is_not(AN_ENTRY));
        }
        let mut reply = holder.cloned().unwrap_or_default();
        let text = |node: Node| node.scalar().map(Text::new);
        let id = reply.take(&fields, "id", Node::whole);
        let customer = reply.take(&fields, "customer", Node::whole);
        // `id` is the customer's, unless something else already names the customer.
        let (customer, id) =
            if holder.is_none() && customer.is_none() { (id, None) } else { (customer, id) };
        reply.customer = customer.map(CustomerId).or(reply.customer);
        reply.event = reply.take(&fields, "event", Node::whole).or(id);
        reply.interface =
            reply.take(&fields, "interface", |node| Some(letters(&node.scalar()?).collect()));
        reply.branch = reply.take(&fields, "branch", Node::whole).map(BranchId);
        reply.account = reply.take(&fields, "account", text);
        reply.key = reply.take(&fields, "key", text);
        reply.value = value.map(|_| reply.take(&fields, "value", text));
        reply.balance = reply.take(&fields, "balance", Node::whole).map(Money);
        // The first handout's example has a query's balance inside its result.
        let inner = fields.get("result").filter(|_| reply.interface.as_deref() == Some("query"));
        let inner = inner.map(|node| node.member(&["balance"]).map_or(node, |(_, value)| value));
        match inner.and_then(Node::whole) {
            Some(balance) if reply.balance.is_none() => reply.balance = Some(Money(balance)),
            _ => reply.is_refused = reply.take(&fields, "result", is_refusal).flatten(),
        }
        reply.money = reply.take(&fields, "money", Node::whole).map(Money);
        Ok(reply)
    }
}

impl Reported {
    /// The value of a key, if it is there and `read` makes sense of it. Nonsense is noted.
    fn take<'a, T>(
        &mut self,
        fields: &Fields<'a>,
        name: &str,
        read: impl FnOnce(Node<'a>) -> Option<T>,
    ) -> Option<T> {
        let written = fields.get(name)?;
        let value = read(written);
        if value.is_none() {
            self.nonsense.get_or_insert_with(|| format!("\"{name}\": {written}").into());
        }
        value
    }
}

/// Whether an outcome tells of a refusal. An empty one, as protobuf leaves it, tells nothing.
fn is_refusal(outcome: Node<'_>) -> Option<Option<bool>> {
    let text = matches!(outcome.kind(), Kind::Text | Kind::Word).then(|| outcome.text())?;
    let text = text.to_lowercase();
    let words = || text.split(|letter: char| !letter.is_alphanumeric()).filter(|it| !it.is_empty());
    let is_success = words().any(|word| word.starts_with("succe") || SUCCESS.contains(&word))
        && !words().any(|word| ["no", "not"].contains(&word));
    Some((!text.is_empty()).then_some(!is_success))
}

/// The key and the value that hold an entry's replies: `recv`, or else its one list of objects.
fn list_of_replies(entry: Node<'_>) -> Result<Option<(Node<'_>, Node<'_>)>, InputError> {
    let is_recv = |key: Node| ENTRY.key(key) == Some("recv");
    if let Some((key, value)) = entry.members().find(|(key, _)| is_recv(*key)) {
        return match value.kind() {
            Kind::List | Kind::Object => Ok(Some((key, value))),
            _ => Err(value.is_not("a list of replies: put them between [ and ]")),
        };
    }
    // An empty list beside a balance is something else, such as a write set.
    let may_be_empty = entry.members().count() <= 2;
    let mut lists = entry.members().filter(|(_, value)| {
        let first = value.children().next();
        value.kind() == Kind::List
            && first.map_or(may_be_empty, |first| first.kind() == Kind::Object)
    });
    match (lists.next(), lists.next()) {
        (Some((first, _)), Some((second, _))) => Err(second.error(format!(
            "both {first} and {second} could hold the replies: call the one that does \"recv\""
        ))),
        (only, _) => Ok(only),
    }
}
