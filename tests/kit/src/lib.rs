//! Runs an mcx component in wasmtime against a site, on a simulated clock and with no sockets.
//!
//! ```
//! use mcx_testkit::{Device, Inspect, Lab, Service, Site};
//!
//! let site = Site::new().user("alice").user("bob").group("fire", &["alice", "bob"]);
//! let mut lab = Lab::of(&site); // or, for a site of your own: Lab::open("mcx.toml")
//! let [alice, bob] = ["alice", "bob"].map(|name| Device::named(Service::Mcptt, name));
//! lab.request(bob.affiliate(&["fire"]));
//! assert_eq!(lab.request(alice.alert("fire")).code(), 200);
//! let sent = lab.deliver();
//! assert_eq!(sent.only(&bob).text("calling-user-id").unwrap(), "sip:alice@mc.example");
//! ```
//!
//! Its functions panic where a test should fail. A plain name stands for `sip:NAME@mc.example`.

mod call;
mod device;
mod lab;
mod message;
mod schema;
mod site;

pub use call::{Dialog, answer, sdp};
pub use device::{Device, body, info, location, presence};
pub use lab::{Clock, Lab, Sent, Traffic, runtime};
pub use mcx_syntax::Message;
pub use mcx_wire::Service;
pub use mcx_wire::documents::{Permission, Profile, Target};
pub use message::{Edit, Inspect};
pub use schema::validate;
pub use site::{Site, permissive_profile};

/// A URI as it is, `name@domain` as a SIP URI, and a plain name as one of `mc.example`.
pub fn id(name: &str) -> String {
    match name {
        _ if name.contains(':') => name.to_owned(),
        _ if name.contains('@') => format!("sip:{name}"),
        _ => format!("sip:{name}@mc.example"),
    }
}
