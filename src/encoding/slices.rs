//! A whole state, in slices of a bounded size.

use std::collections::BTreeMap;
use std::iter;

use prost::Message;

use super::fields::Fields;
use super::values::{
    Writes, decode_decision, decode_promise, decode_stages, each, encode_decision, encode_promise,
    encode_stages, field, vector,
};
use super::{Unreadable, proto};
use crate::bank::state::{Contents, Flow, Outcomes, Recent};
use crate::bank::{BankConfig, BranchId, Money, SessionId, State, Text};
use crate::causal::{Log, Origin};

/// `Slice` messages, each of which is encoded only when it is asked for.
pub(crate) type Slices = Box<dyn Iterator<Item = Vec<u8>> + Send>;

/// How many of each origin's kept writes are stored: enough for a peer that is only a moment behind.
/// The commits after a checkpoint bring more, and any other peer gets the state.
const STORED_WRITES: usize = 4_096;

/// Cuts a state into slices of about `bytes`. A merge that is under way is left out.
pub(crate) fn encode_slices(state: State, bytes: usize) -> Slices {
    let first = proto::Slice { header: Some(encode_header(&state)), ..Default::default() };
    let State { log, ledger, rights, outcomes, promises, .. } = state;
    let mut kept = log.kept.into_latest(STORED_WRITES).peekable();
    let kept = iter::from_fn(move || {
        kept.peek()?;
        let (mut slice, mut writes) = (Fields::default(), Writes::default());
        while let Some(write) = kept.next_if(|_| slice.0.len() < bytes) {
            slice.nested(2, |to| writes.encode(&write, to));
        }
        Some(slice.0)
    });
    let sessions = fill(outcomes.into_sessions(), bytes, |slice, (id, recent)| {
        push(&mut slice.sessions, encode_session(id, &recent))
    });
    let promises = fill(promises.into_entries(), bytes, |slice, (key, claim)| {
        push(&mut slice.promises, encode_promise(claim, &[key]))
    });
    let rights = fill(rights.into_accounts(), bytes, |slice, (account, inherited, flows)| {
        let flow = |(peer, flow)| push(&mut slice.flows, encode_flow(&account, peer, flow));
        let used: usize = flows.into_iter().map(flow).sum();
        let share = (inherited != Money::ZERO).then_some((account, inherited));
        used + share.map_or(0, |share| push(&mut slice.inherited, (&share).into()))
    });
    let pages = (ledger.into_pages(bytes))
        .map(|page| proto::Slice { ledger: Some((&page).into()), ..Default::default() });
    // What changes fastest goes first, so that the old copies of it are freed early.
    let rest = sessions.chain(promises).chain(rights).chain(pages);
    Box::new(iter::once(first.encode_to_vec()).chain(kept).chain(rest.map(|it| it.encode_to_vec())))
}

/// Adds the next slice to the state so far, of which there is none before the first.
pub(crate) fn decode_slice(
    bytes: &[u8],
    so_far: Option<State>,
    config: &BankConfig,
) -> Result<State, Unreadable> {
    let slice = proto::Slice::decode(bytes)?;
    let mut state = match so_far {
        Some(state) => state,
        None => decode_header(slice.header.ok_or(Unreadable::Has("no header"))?, config)?,
    };
    let mut writes = Writes::default();
    for write in slice.kept {
        state.keep(writes.decode(write)?);
    }
    for session in slice.sessions {
        state.outcomes.restore_session(field(session.id), decode_session(session)?);
    }
    for (claim, keys) in slice.promises.iter().map(decode_promise) {
        state.promises.insert(claim, keys);
    }
    for (account, money) in slice.inherited.into_iter().map(Into::into) {
        state.rights.inherit(&account, money);
    }
    for stored in slice.flows {
        let flow = Flow { granted: field(stored.granted), received: field(stored.received) };
        state.rights.update(&stored.account.into(), BranchId(stored.peer), |new| *new = flow);
    }
    state.ledger.restore(field(slice.ledger));
    Ok(state)
}

fn encode_header(state: &State) -> proto::Header {
    let lives = |lives: &BTreeMap<BranchId, u64>| {
        lives.iter().map(|(branch, life)| proto::Origin { branch: branch.0, life: *life }).collect()
    };
    proto::Header {
        origin: Some(state.origin().into()),
        contents: Some((&state.contents()).into()),
        news: each(state.log.news().iter()),
        cluster_id: state.cluster_id,
        lives: lives(state.roster.lives()),
        replaced: each(state.roster.replaced().iter().copied()),
        witnesses: lives(state.roster.witnesses()),
        recovered: state.recovered,
        stages: Some(encode_stages(state.roster.stages())).filter(|it| !it.members.is_empty()),
        outcomes: state.outcomes.position(),
        horizon: state.outcomes.horizon(),
        gaps: (state.gaps.last > 0).then(|| (&state.gaps).into()),
    }
}

fn decode_header(header: proto::Header, config: &BankConfig) -> Result<State, Unreadable> {
    let lives = |lives: Vec<proto::Origin>| {
        lives.into_iter().map(|origin| (BranchId(origin.branch), origin.life)).collect()
    };
    let origin: Origin = field(header.origin);
    let Contents { applied, has_concurrent, pasts } = field(header.contents);
    let mut state = State::blank(config, origin);
    state.log = Log::restore(origin, applied, vector(header.news), has_concurrent);
    state.pasts = pasts;
    state.cluster_id = header.cluster_id;
    state.roster.merge(&decode_stages(header.stages.unwrap_or_default())?);
    state.roster.restore(lives(header.lives), each(header.replaced), lives(header.witnesses));
    state.recovered = header.recovered;
    state.gaps = field(header.gaps);
    state.outcomes = Outcomes::restore(header.outcomes, header.horizon);
    Ok(state)
}

fn encode_flow(account: &Text, peer: BranchId, flow: Flow) -> proto::Flow {
    proto::Flow {
        account: account.as_str().into(),
        peer: peer.0,
        granted: Some(flow.granted.into()),
        received: Some(flow.received.into()),
    }
}

fn encode_session(id: SessionId, recent: &Recent) -> proto::Session {
    let Recent { floor, age, latest, ref decided } = *recent;
    proto::Session {
        id: Some(id.into()),
        floor,
        age,
        latest,
        counters: decided.iter().map(|(counter, ..)| counter.wrapping_sub(floor)).collect(),
        fingerprints: decided.iter().map(|(_, fingerprint, _)| *fingerprint).collect(),
        decisions: decided.iter().map(|(.., decision)| encode_decision(*decision)).collect(),
    }
}

fn decode_session(session: proto::Session) -> Result<Recent, Unreadable> {
    let proto::Session { floor, age, latest, counters, fingerprints, decisions, .. } = session;
    let decided = counters.into_iter().zip(fingerprints).zip(decisions).map(
        |((counter, fingerprint), decision)| {
            Ok((floor.wrapping_add(counter), fingerprint, decode_decision(decision)?))
        },
    );
    Ok(Recent { floor, age, latest, decided: decided.collect::<Result<_, Unreadable>>()? })
}

/// Spreads items over slices of about `bytes`. `add` puts one in and says how large it was.
fn fill<Item>(
    items: impl Iterator<Item = Item>,
    bytes: usize,
    add: impl Fn(&mut proto::Slice, Item) -> usize,
) -> impl Iterator<Item = proto::Slice> {
    let mut items = items.peekable();
    iter::from_fn(move || {
        items.peek()?;
        let (mut slice, mut used) = Default::default();
        while bytes > used
            && let Some(item) = items.next()
        {
            // However short an item is, it takes time.
            used += add(&mut slice, item).max(64);
        }
        Some(slice)
    })
}

fn push<M: Message>(list: &mut Vec<M>, message: M) -> usize {
    let bytes = message.encoded_len();
    list.push(message);
    bytes
}
