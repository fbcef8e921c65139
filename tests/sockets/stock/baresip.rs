//! Debian's softphone, which shares no code with us.

use super::*;

/// It has registered, and answers by itself. `command` is typed at its start.
fn baresip(stock: &Stock, name: &str, command: &str) -> Process {
    let modules = "module stdio.so\nmodule g711.so\nmodule aubridge.so\nmodule_app account.so\nmodule_app menu.so\n";
    let config = format!(
        "module_path /usr/lib/baresip/modules\nsip_listen 127.0.0.1:{}\nnet_interface 127.0.0.1\ndns_server 127.0.0.1:{}\n\
         audio_source aubridge,loop\naudio_player aubridge,loop\naudio_alert aubridge,none\n{modules}",
        free_port(),
        free_port(),
    );
    let proxy = format!("sip:127.0.0.1:{}", stock.port);
    stock.root.write(&format!("{name}/config"), config);
    stock.root.write(
        &format!("{name}/accounts"),
        format!("<sip:{name}@ims.example>;auth_pass={name}-secret;outbound=\"{proxy}\";answermode=auto\n"),
    );
    // It shows a message only on a console, which needs an input that stays open.
    let mut baresip = Command::new("bash");
    baresip.args(["-c", "exec stdbuf -o0 baresip \"$@\" <> <(:)", "baresip", "-f"]).arg(stock.root.path(name));
    let process = Process::start(baresip.args((!command.is_empty()).then_some(["-e", command]).into_iter().flatten()));
    process.says("[1 binding]");
    process
}

#[test]
fn baresip_registers_and_calls_another_with_mcx_loaded() {
    let stock = Stock::prepare();
    let _kamailio = stock.start();
    let bob = baresip(&stock, "bob", "");
    let alice = baresip(&stock, "alice", "/dial sip:bob@ims.example");
    alice.says("Call established: sip:bob@ims.example");
    bob.says("Call established: sip:alice@ims.example");
    alice.signal(libc::SIGTERM);
    bob.says("session closed");
}

/// An INVITE that names nobody asks for one. Each request of baresip's meets a challenge on its way to mcx.
#[test]
fn baresip_sets_up_a_pre_established_session_and_ends_it() {
    let stock = Stock::prepare();
    let sink = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    let media = format!("\n[media]\naddress = \"{}\"\n", sink.local_addr().unwrap());
    stock.root.write("etc/mcx/mcx.toml", stock.root.read("etc/mcx/mcx.toml") + &media);
    let _kamailio = stock.start();
    let bob = baresip(&stock, "bob", "/dial sip:mcptt-pf@mc.example");
    bob.says("Call established: sip:mcptt-pf@mc.example");
    let store = rusqlite::Connection::open(stock.root.path("etc/mcx/state.db")).unwrap();
    let sessions =
        || store.query_row("SELECT count(*) FROM state WHERE key LIKE 'session %'", [], |row| row.get::<_, u32>(0));
    assert_eq!(sessions(), Ok(1));
    bob.signal(libc::SIGTERM);
    eventually("its BYE", || (sessions() == Ok(0)).then_some(()));
}

/// It registers only after the alert, so the text goes when the registrar reports it.
#[test]
fn baresip_as_a_phone_reads_an_alert_and_its_cancellation() {
    let stock = Stock::prepare();
    let binding = "identity = \"sip:bob@ims.example\"\n";
    stock.root.edit("etc/mcx/mcx.toml", binding, &format!("{binding}kind = \"phone\"\n"));
    let _kamailio = stock.start();
    succeeds(&mut stock.step(5));
    let bob = baresip(&stock, "bob", "");
    for line in ["EMERGENCY ALERT from alice (sip:alice@mc.example)", "Group: fire", "Position: 48.858"] {
        bob.says(line);
    }
    eventually("its 200", || stock.run("alerts").contains("  told      sip:bob@mc.example").then_some(()));
    stock.run("cancel --user alice --by Dana");
    bob.says("Alert cancelled: alice");
}
