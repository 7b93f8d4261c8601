//! Private certificates, replacing certificates, and certificates that are unfit.

use rcgen::{CertificateParams, DnType, ExtendedKeyUsagePurpose, Issuer, KeyPair};
use session_bank::{Bank, Error, Guarantees};

use crate::support::{Ended, Scratch, until};

/// With the files of `launcher init`, for branches that have ports of their own.
pub fn bank_of(branches: u16) -> Scratch {
    let mut scratch = Scratch::new();
    let base = scratch.base_port();
    let addresses: Vec<_> = (0..branches).map(|at| format!("127.0.0.1:{}", base + at)).collect();
    scratch.run(&format!("launcher init . --address {}", addresses.join(","))).exits(0);
    scratch
}

#[test]
fn a_private_certificate_opens_its_own_accounts_and_pays_into_any() {
    let scratch = bank_of(1);
    let branch = scratch.branch(1, "--tls . --history branch.jsonl");
    scratch.run("launcher certify . --account ann --account 'Zoë, 5%' --output ann").exits(0);
    assert!(!scratch.path("ann/ca.key").exists());
    scratch.customer("deposit 76543210987654 --account bob --tls . --history bob.jsonl").exits(0);

    let ann = |words: &str| scratch.customer(&format!("{words} --tls ann"));
    let paid =
        scratch.run("customer ann/bank.json deposit 1 --account bob --tls ann --id 2 --history a");
    assert!(!paid.exits(0).err.contains("76543210987655"));
    ann("deposit 50 --account 'Zoë, 5%'").exits(0);
    ann("transfer 20 --account 'Zoë, 5%' --to bob").exits(0);
    assert_eq!(ann("query --account 'Zoë, 5%'").balances(), [30]);
    for words in ["query", "query --account Ann", "query --account bob", "withdraw 1 --account bob"]
    {
        ann(words).says(3, "permission denied");
    }
    ann("statement --account bob").says(3, "permission denied");
    ann("statement").says(3, "permission denied");
    assert_eq!(ann("statement --account 'Zoë, 5%'").balances(), [30]);
    assert_eq!(ann("accounts").balances(), [30, 0]);
    ann("transfer 1 --account bob --to ann").says(3, "changed nothing");
    scratch.run("launcher status bank.json --tls ann --account bob").says(1, "permission denied");
    scratch.run("launcher status bank.json --tls ann --account ann").says(0, " up ");

    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    runtime.block_on(async {
        let bank = Bank::connector().file(scratch.path("bank.json")).tls(scratch.path("ann"));
        let mut session = bank.connect().unwrap().session(Guarantees::ALL);
        assert!(matches!(session.balance("bob").await, Err(Error::Denied { .. })));
        assert_eq!(session.deposit("bob", 1).await, Ok(0.into()));
    });
    assert_eq!(scratch.customer("query --account bob --tls .").balances(), [76543210987676]);
    branch.stop();
    scratch.run("launcher check branch.jsonl bob.jsonl a").says(0, "ok");
}

#[test]
fn a_limited_certificate_makes_no_money_or_only_reads() {
    let scratch = bank_of(1);
    let _branch = scratch.branch(1, "--tls .");
    scratch.customer("deposit 50 --account ann --tls .").exits(0);
    let commands = [
        "deposit 1 --account ann",
        "deposit 1 --account bob",
        "withdraw 1 --account ann",
        "transfer 1 --account ann --to bob",
        "set k v --account ann",
        "statement --account ann",
        "get k --account ann",
        "query --account bob",
    ];
    for (holder, flags, allowed) in [
        ("spender", "--account ann --no-deposits", "--+++++--"),
        ("reader", "--account ann --read-only", "-----++--"),
        ("star", "--account '*' --read-only", "---------"),
        ("clerk", "--no-deposits", "--+++++++"),
        ("auditor", "--read-only", "-----++++"),
    ] {
        scratch.run(&format!("launcher certify . {flags} --output {holder}")).exits(0);
        let backup =
            scratch.run(&format!("launcher backup bank.json -o {holder}/b --tls {holder}"));
        let tried = commands.map(|words| scratch.customer(&format!("{words} --tls {holder}")));
        let mark = |ended: Ended| match ended.code {
            Some(0) => '+',
            _ if ended.err.contains("permission denied") => '-',
            _ => panic!("{ended:#?}"),
        };
        assert_eq!(
            tried.into_iter().chain([backup]).map(mark).collect::<String>(),
            allowed,
            "{holder}"
        );
    }
    assert_eq!(scratch.customer("accounts --tls auditor").balances(), [46, 2, 0]);
    scratch.run("launcher certify . --renew --read-only --output x").says(2, "cannot be used with");
}

#[test]
#[cfg_attr(windows, ignore = "expects slashes in paths")]
fn certify_overwrites_nothing_and_names_what_it_cannot_use() {
    let scratch = bank_of(1);
    scratch.run("launcher certify . --account ann --output .").says(2, "never replaced");
    scratch.run("launcher certify . --account '' --output ann").says(2, "name is empty");
    scratch.run("launcher certify . --output ann").says(2, "--account");
    scratch.run("launcher certify nowhere --account ann --output ann").says(2, "nowhere/ca.pem");
    scratch.run("launcher init other").exits(0);
    scratch.write("ca.key", &scratch.read("other/ca.key"));
    scratch
        .run("launcher certify . --account ann --output ann")
        .says(2, "is not the key of ca.pem");
    assert!(!scratch.path("ann").exists());
}

#[test]
fn certificates_are_replaced_without_a_restart_while_the_bank_stays_whole() {
    let scratch = bank_of(2);
    let copy = |from: &str, to: &str| scratch.write(to, &scratch.read(from));
    let install = |from: &str, host: &str, holder: &str| {
        for end in ["pem", "key"] {
            copy(&format!("{from}/{holder}.{end}"), &format!("{host}/{holder}.{end}"));
        }
    };
    let hosts = ["branch-1", "branch-2", "customer"];
    for host in hosts {
        std::fs::create_dir(scratch.path(host)).unwrap();
        copy("ca.pem", &format!("{host}/ca.pem"));
        install(".", host, host);
    }
    let start = |id| scratch.branch(id, &format!("--tls branch-{id} --data-dir d{id} --delay 0"));
    let branches = [1, 2].map(start);
    scratch.run("launcher certify . --account ann --output ann").exits(0);
    scratch.run("launcher certify . --renew --output new").says(0, "three rounds");
    assert_eq!(scratch.read("new/bank.json"), scratch.read("bank.json"));

    let mut deposits = 0;
    for (round, authorities) in (1..).zip([Some("new/both.pem"), None, Some("new/ca.pem")]) {
        for (at, host) in hosts.into_iter().enumerate() {
            match authorities {
                Some(file) => copy(file, &format!("{host}/ca.pem")),
                None => install("new", host, host),
            }
            if let Some(branch) = branches.get(at) {
                let renewals = || branch.errors().matches("Uses its new certificates").count();
                until("the branch takes the files", || (renewals() == round).then_some(()));
            }
            // A session is served at one branch only once its write has come from the other.
            for branch in [1, 2] {
                let words = format!("deposit 1 --dest {branch} --session s --tls customer");
                scratch.customer(&words).exits(0);
                deposits += 1;
            }
        }
    }
    assert_eq!(scratch.customer("query --session s --tls new").balances(), [deposits]);

    copy("new/both.pem", "ann/ca.pem");
    let _old = scratch.start("customer bank.json query --account ann --dest 1 --tls ann");
    branches[0].wait_to_say("a certificate that no authority in this branch's ca.pem has signed");
}

/// Makes a directory like the bank's, where `holder` has a certificate that `spoil` has changed.
fn reissue(scratch: &Scratch, directory: &str, holder: &str, spoil: fn(&mut CertificateParams)) {
    let mut authority = CertificateParams::default();
    authority.distinguished_name.push(DnType::CommonName, "session-bank authority");
    let issuer = Issuer::new(authority, KeyPair::from_pem(&scratch.read("ca.key")).unwrap());
    let mut leaf = CertificateParams::new([format!("{holder}.session-bank.invalid")]).unwrap();
    spoil(&mut leaf);
    let key = KeyPair::generate().unwrap();
    std::fs::create_dir(scratch.path(directory)).unwrap();
    let certificate = leaf.signed_by(&key, &issuer).unwrap().pem();
    scratch.write(&format!("{directory}/ca.pem"), &scratch.read("ca.pem"));
    scratch.write(&format!("{directory}/{holder}.pem"), &certificate);
    scratch.write(&format!("{directory}/{holder}.key"), &key.serialize_pem());
}

fn expire(leaf: &mut CertificateParams) {
    leaf.not_after = rcgen::date_time_ymd(2020, 2, 3);
}

#[test]
#[cfg_attr(windows, ignore = "expects slashes in paths")]
fn an_expired_or_unfit_certificate_is_named_at_both_ends() {
    let scratch = bank_of(1);
    let query = |tls| scratch.start(&format!("customer bank.json query --retry 20ms --tls {tls}"));
    let branch = scratch.branch(1, "--tls .");
    reissue(&scratch, "expired", "customer", expire);
    let customer = query("expired");
    customer.wait_to_say("expired/customer.pem: the certificate expired at 2020-02-03");
    branch.wait_to_say("showed an expired certificate");

    reissue(&scratch, "unfit", "customer", |leaf| {
        leaf.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
    });
    let customer = query("unfit");
    customer.wait_to_say("unfit/customer.pem: the certificate lacks the extended key usage client");
    branch.wait_to_say("showed a certificate that lacks the extended key usage clientAuth");
    branch.stop();

    reissue(&scratch, "old", "branch-1", expire);
    let branch = scratch.branch(1, "--tls old");
    branch.wait_to_say("old/branch-1.pem: the certificate expired at 2020-02-03");
    let _customer = query(".");
    branch.wait_to_say("refused this branch's certificate as expired");
    until("the caller names it", || {
        let status = scratch.run("launcher status bank.json --tls .").exits(1);
        status.out.contains("certificate expired").then_some(())
    });
}
