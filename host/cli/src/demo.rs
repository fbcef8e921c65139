//! `mcx demo`: a real server in a process of its own, and real clients. Each line tells of a message that arrived.

use std::net::{SocketAddr, TcpListener, UdpSocket};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use mcx_client::agent::{Agent, keys, setup};
use mcx_client::{AdHocAlert, Cancellation};
use mcx_host::wit::{RadioAction, RadioEventKind, RadioRequest};
use mcx_host::{Config, Host};
use mcx_kms::Kms;
use mcx_syntax::{Message, Uri};
use mcx_wire::Service;
use mcx_wire::location::Position;

use crate::client::output;
use crate::{executor, init, lmr, site};

const TIMEOUT: Duration = Duration::from_secs(120);
const GROUP: &str = "sip:fire@mc.example";
const RADIO: &str = "sip:7001@lmr.example";
/// An empty custom section named "v2": the same code, as another file.
const NEW_SECTION: &[u8] = b"\x00\x03\x02v2";

/// Killed when dropped.
struct Server(Child);

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

pub(crate) fn run() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let file = folder.path().join("mcx.toml");
    init::write(folder.path())?;
    move_to_free_ports(&file)?;
    std::fs::write(&file, std::fs::read_to_string(&file)? + "\n[location]\n")?;
    let config = Config::load(&file)?;
    Kms::of(&config).init(2)?;
    let mut host = site::open_with(config)?;
    executor::block_on(async {
        let stop = executor::stop_signal()?;
        tokio::select! { result = story(&mut host) => result, () = stop => Ok(()) }
    })
}

fn move_to_free_ports(file: &Path) -> Result<()> {
    let mut text = std::fs::read_to_string(file)?;
    let mut held = Vec::new();
    for port in [5060, 6001, 6002, 6003, 6004] {
        let free =
            |_| TcpListener::bind("127.0.0.1:0").and_then(|tcp| Ok((UdpSocket::bind(tcp.local_addr()?)?, tcp))).ok();
        let sockets = (0..100).find_map(free).context("no port is free")?;
        text = text.replace(&format!("127.0.0.1:{port}\""), &format!("{}\"", sockets.1.local_addr()?));
        held.push(sockets);
    }
    Ok(std::fs::write(file, text)?)
}

async fn switch_on(config: &Config, name: &str) -> Result<Agent> {
    let (client, contact) = setup::client(config, Service::Mcptt, name, None)?;
    let address: SocketAddr = contact.context("the lab gives every user a contact")?;
    Agent::start(client, address, setup::route(config, None)?.0).await
}

/// From then on the client refuses whatever is not signed with its key.
async fn protect(config: &Config, name: &str, agent: &mut Agent) -> Result<()> {
    let issued = [Kms::of(config).issue_to_user(agent.client.identity.user.as_str(), 2)?];
    agent.protection = Some(keys::protection(config, &agent.client.identity, &issued)?);
    agent.authorise(None).await?;
    println!("   {name} uploads a key, and takes only what is signed with it; the others are served in clear");
    Ok(())
}

async fn start_server(config: &Config, agent: &mut Agent) -> Result<Server> {
    let mut command = Command::new(std::env::current_exe()?);
    let mut server = Server(command.args(["serve", "--config"]).arg(&config.file).stderr(Stdio::null()).spawn()?);
    let options = Message::request("OPTIONS", &config.sip.contact());
    agent.request(options).await.with_context(|| format!("the server did not start ({:?})", server.0.try_wait()))?;
    println!("   the server, process {}, answers at {}", server.0.id(), config.sip.contact());
    Ok(server)
}

async fn hear(name: &str, agent: &mut Agent, event: &str) -> Result<()> {
    loop {
        let heard =
            tokio::time::timeout(TIMEOUT, agent.hear()).await.with_context(|| format!("{name} heard nothing"))?;
        if output::name(&heard) == event {
            let manner = if agent.protection.is_some() { " (protected)" } else { "" };
            println!("   {name:<6} hears  {}{manner}", output::line(&heard));
            return Ok(());
        }
    }
}

fn hear_on_radio(host: &mut Host, kind: RadioEventKind) -> Result<()> {
    let event =
        host.radio_events(10)?.into_iter().find(|event| event.kind == kind).context("the radio heard nothing")?;
    println!("   the LMR gateway takes event {}", lmr::event_line(&event));
    host.acknowledge(&[event.id])?;
    Ok(())
}

/// So many metres north of Alice.
fn north_of_alice(metres: f64) -> Result<Position> {
    Position::new(48.8584 + metres / 111_195.0, 2.2945)
}

async fn walk_into_range(host: &mut Host, alice: &mut Agent, bob: &mut Agent, carol: &mut Agent) -> Result<()> {
    println!("\n7. Alice alerts whoever is within 500 m, in any group. Bob is 200 m away, and Carol 900 m.");
    bob.report(north_of_alice(200.0)?).await?;
    carol.report(north_of_alice(900.0)?).await?;
    let alert = AdHocAlert {
        criteria: "near:500".into(),
        reason: Some("Roof collapsed".into()),
        position: Some(north_of_alice(0.0)?),
        alias: None,
    };
    alice.ask_ad_hoc(|client| client.raise_ad_hoc(&alert)).await?;
    hear("Bob", bob, "ad-hoc-alert").await?;
    hear("Alice", alice, "ad-hoc-alert-receipt").await?;

    println!("\n8. Carol walks into range, and Bob drives out of it.");
    for metres in [700.0, 450.0] {
        carol.report(north_of_alice(metres)?).await?;
        let is_in = host
            .alerts()?
            .iter()
            .flat_map(|alert| &alert.recipients)
            .any(|it| it.user == carol.client.identity.user.as_str());
        println!("   Carol reports from {metres} m, and is {} participant", if is_in { "now a" } else { "no" });
    }
    hear("Carol", carol, "ad-hoc-alert").await?;
    bob.report(north_of_alice(2000.0)?).await?;
    hear("Bob", bob, "ad-hoc-alert-ended").await?;

    println!("\n9. Alice cancels.");
    alice.ask_ad_hoc(|client| client.cancel_ad_hoc(None)).await?;
    hear("Carol", carol, "ad-hoc-alert-ended").await?;
    hear("Alice", alice, "ad-hoc-cancellation-receipt").await
}

async fn story(host: &mut Host) -> Result<()> {
    let config = host.config().clone();
    let group = [Uri::parse(GROUP)?];
    let mut alice = switch_on(&config, "alice").await?;
    let mut bob = switch_on(&config, "bob").await?;
    println!("1. The server starts. Bob, Dave and a radio affiliate to {GROUP}; Dave then loses coverage.");
    let server = start_server(&config, &mut alice).await?;
    protect(&config, "Bob", &mut bob).await?;
    bob.affiliate(&group).await?;
    switch_on(&config, "dave").await?.affiliate(&group).await?;
    let radio = RadioRequest {
        service: "mcptt".into(),
        user: RADIO.into(),
        group: GROUP.into(),
        action: RadioAction::Affiliate,
    };
    ensure!(host.radio(&radio)?.is_ok(), "the radio could not affiliate");

    println!("\n2. Alice presses the emergency button, under her functional alias.");
    alice
        .raise(&group[0], Some(Position::new(48.8584, 2.2945)?), Some(&Uri::parse("sip:engine-1@mc.example")?))
        .await?;
    hear("Bob", &mut bob, "alert").await?;
    hear("Alice", &mut alice, "alert-receipt").await?;
    hear_on_radio(host, RadioEventKind::Alert)?;

    println!("\n3. Carol affiliates late.");
    let mut carol = switch_on(&config, "carol").await?;
    carol.affiliate(&group).await?;
    hear("Carol", &mut carol, "alert").await?;

    println!("\n4. The component is swapped, with no restart.");
    println!("   before: {}", host.status()?.active);
    println!("   after:  {}", host.swap([mcx_builtin::COMPONENT, NEW_SECTION].concat())?);

    println!("\n5. The server is killed with SIGKILL, and started again. Dave comes back into coverage.");
    drop(server);
    for recipient in host.alerts()?.into_iter().flat_map(|alert| alert.recipients) {
        if let Some(cause) = recipient.waiting {
            println!("   on disk: {} has yet to hear ({cause})", recipient.user);
        }
    }
    let mut dave = switch_on(&config, "dave").await?;
    let _server = start_server(&config, &mut alice).await?;
    hear("Dave", &mut dave, "alert").await?;

    println!("\n6. Alice cancels.");
    alice.cancel(&group[0], &Cancellation::default()).await?;
    for (name, agent) in [("Bob", &mut bob), ("Carol", &mut carol), ("Dave", &mut dave)] {
        hear(name, agent, "alert-cancelled").await?;
    }
    hear("Alice", &mut alice, "cancellation-receipt").await?;
    hear_on_radio(host, RadioEventKind::Cancellation)?;

    walk_into_range(host, &mut alice, &mut bob, &mut carol).await?;
    ensure!(host.standing()?.is_empty(), "an alert still stands");
    println!("\nEveryone was told, and no alert stands. `mcx init DIR` writes this site for you to try.");
    Ok(())
}
