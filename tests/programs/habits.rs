//! What people who come from the course do, and what they are told when it cannot work.

use crate::support::Scratch;

#[test]
#[cfg_attr(windows, ignore = "needs signals")]
fn a_customer_without_branches_is_told_the_command_that_starts_them_all() {
    let mut scratch = Scratch::new();
    let base = scratch.base_port();
    let file = format!("input/monotonic_writes.json --base-port {base}");
    let customer = scratch.start(&format!("customer {file} --retry 10ms --timeout 90s --quiet"));
    customer.wait_to_say(&format!("nothing listens at 127.0.0.1:{}", base + 1));
    customer.wait_to_say(&format!("`branch {file}`"));

    let branches = scratch.start(&format!("branch {file} --delay 0"));
    branches.wait_to_say("Serving branches 1 and 2 until Ctrl-C");
    assert_eq!(customer.wait().balances(), [0]);
    branches.signal("INT");
    branches.wait().says(0, "Branch(2): Execute Client request");
    let gone = format!("cannot be reached (127.0.0.1:{}: ", base + 2);
    scratch.run(&format!("customer {file} query --dest 2 --timeout 0")).says(3, &gone);
}

#[test]
fn all_branches_keep_their_data_as_single_ones_do_and_a_forgotten_id_founds_no_bank() {
    let scratch = Scratch::with_bank(2, 10);
    let all = scratch.start("branch bank.json --data-dir d --delay 0");
    all.wait_to_say("Serving");
    scratch.customer("deposit 5 --dest 2").exits(0);
    all.stop();

    scratch.run("branch bank.json --data-dir d/branch-2").says(2, "holds the data of one branch");
    let _second = scratch.branch(2, "--data-dir d/branch-2");
    assert_eq!(scratch.customer("query --dest 2").balances(), [15]);
    scratch.run("branch bank.json --data-dir new").says(3, "branch 2 cannot listen");
    assert!(!scratch.path("new").exists());
    scratch.run("branch bank.json --listen 127.0.0.1:0").says(2, "--id");
}

#[test]
fn a_server_without_the_banks_service_is_called_that() {
    let mut scratch = Scratch::new();
    let base = scratch.base_port();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let incoming = runtime.block_on(async {
        tonic::transport::server::TcpIncoming::bind(([127, 0, 0, 1], base + 1).into()).unwrap()
    });
    let (stop, stopped) = tokio::sync::oneshot::channel::<()>();
    let server = std::thread::spawn(move || {
        let (_, health) = tonic_health::server::health_reporter();
        let router = tonic::transport::Server::builder().add_service(health);
        let stopped = async { drop(stopped.await) };
        runtime.block_on(router.serve_with_incoming_shutdown(incoming, stopped)).unwrap();
    });
    let cause = format!("the server at 127.0.0.1:{} does not offer", base + 1);
    scratch
        .run(&format!("customer input/monotonic_writes.json --base-port {base}"))
        .says(3, &cause)
        .says(3, "changed nothing");
    drop(stop);
    server.join().unwrap();
}

#[test]
fn a_file_of_the_wrong_kind_is_called_what_it_is() {
    let scratch = Scratch::new();
    for input in ["accounts", "faults/partition"] {
        scratch.run(&format!("launcher check input/{input}.json")).says(2, "is an input file");
    }
    let run = "launcher input/accounts.json --simulate";
    scratch.run(&format!("{run} --diagram x.PNG")).says(2, "SVG, not as PNG: name it x.svg");
    scratch.run(&format!("{run} --report x.pdf")).says(2, "HTML, not as PDF: name it x.html");
}

#[test]
fn the_handouts_spellings_name_the_same_guarantees() {
    let scratch = Scratch::new();
    let run = "launcher input/anomalies/read_your_writes.json --simulate --guarantees";
    assert_eq!(scratch.run(&format!("{run} read-your-write")).balances(), [400]);
    assert_eq!(scratch.run(&format!("{run} monotonic-write,write-follows-read")).balances(), [0]);
}

#[test]
fn a_name_that_could_pass_for_a_log_field_is_quoted() {
    let scratch = Scratch::new();
    let event = r#"{"interface": "set", "account": "a), result(x", "key": "\"k", "value": "1, 2"}"#;
    let branch = r#"{"id": 1, "type": "branch", "balance": 0}"#;
    let customer = format!(r#"{{"id": 1, "type": "customer", "events": [{event}]}}"#);
    scratch.write("in.json", &format!("[{branch}, {customer}]"));
    let fields = r#"account("a), result(x"), key("\"k"), value(1, 2), writeSet([0])"#;
    scratch.run("launcher in.json --simulate").says(0, fields);
}
