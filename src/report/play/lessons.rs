//! The lessons: an input file each, with what to try and what to look for.

pub(super) struct Lesson {
    pub title: &'static str,
    pub advice: &'static str,
    pub input: &'static str,
}

pub(super) const LESSONS: [Lesson; 10] = [
    Lesson {
        title: "Read your writes",
        advice: "Switch read-your-writes off. Branch 2 then answers before the deposit has reached \
                 it, and the customer sees 0 after paying in 400.",
        input: include_str!("../../../input/anomalies/read_your_writes.json"),
    },
    Lesson {
        title: "Monotonic reads",
        advice: "Switch monotonic-reads off. Customer 2 then sees 400 at branch 1 and 0 at branch 2, \
                 as if time ran backwards.",
        input: include_str!("../../../input/anomalies/monotonic_reads.json"),
    },
    Lesson {
        title: "Monotonic writes",
        advice: "Switch monotonic-writes off. The withdrawal then overtakes the deposit that pays for \
                 it, and branch 2 refuses it.",
        input: include_str!("../../../input/anomalies/monotonic_writes.json"),
    },
    Lesson {
        title: "Writes follow reads",
        advice: "Switch writes-follow-reads off. Customer 2 then sees 400 at branch 1, and is refused \
                 that money at branch 2.",
        input: include_str!("../../../input/anomalies/writes_follow_reads.json"),
    },
    Lesson {
        title: "The double spend",
        advice: "Switch escrow off, and leave all four guarantees on. Each branch then pays 80 out of \
                 the same 100, and the balance is -60 when the partition heals.",
        input: include_str!("../../../input/faults/double_spend.json"),
    },
    Lesson {
        title: "A partition",
        advice: "Make the partition last 5s, and then give customer 1 read-your-writes. While the \
                 branches are cut off, a customer gets a stale answer at once or the true one late.",
        input: include_str!("../../../input/faults/partition.json"),
    },
    Lesson {
        title: "A lost disk",
        advice: "Set copies to 2. With one copy the acknowledged deposit goes with its \
                 branch's disk; with two, the reply waits until a peer has it, and the money survives.",
        input: include_str!("../../../input/faults/lost_disk.json"),
    },
    Lesson {
        title: "A branch joins",
        advice: "Take the join away, and compare. A new branch sends customers elsewhere until every \
                 peer has stored it, and then fetches the writes that it has missed.",
        input: include_str!("../../../input/faults/join.json"),
    },
    Lesson {
        title: "A branch is gone for good",
        advice: "Take the leave away. The dead branch then keeps its rights for ever, and the money \
                 that they stand for shows in the balance, but cannot be withdrawn.",
        input: include_str!("../../../input/faults/stand_in.json"),
    },
    Lesson {
        title: "A payment sent twice",
        advice: "Delete both payment ids in the file. Branch 3 then answers at once, since a deposit \
                 needs nobody's consent, and the money is paid in twice. To pay only once, it must \
                 know that no other branch has, and only a majority can tell it that.",
        input: include_str!("../../../input/faults/sent_twice.json"),
    },
];
