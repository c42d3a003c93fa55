//! How each type of value is read from the file and shown by `get`.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use ipnet::IpNet;
use mesh_input::{Fault, Node, Value};
use mesh_proto::Bitrate;
use mesh_proto::settings::text::{self, quoted};
use serde::{Serialize, Serializer};
use serde_json::{Value as Json, json};

use super::{Auth, Datapath, Interface, Policy, Ports};

/// The type of a key's value. What `show` gives, `read` takes back.
pub trait Field: Sized + Serialize {
    fn read(node: &Node) -> Result<Self, Fault>;

    fn show(&self) -> Json {
        json!(self)
    }
}

macro_rules! read_by_serde {
    ($($type:ty),*) => {$(
        impl Field for $type {
            fn read(node: &Node) -> Result<Self, Fault> {
                node.read()
            }
        }
    )*};
}

read_by_serde!(bool, u32, String, PathBuf, Auth, Datapath, Policy, Ports, BTreeMap<String, f64>);

impl<T: Field> Field for Vec<T> {
    fn read(node: &Node) -> Result<Self, Fault> {
        node.items().iter().map(T::read).collect()
    }
}

impl<T: Field> Field for Option<T> {
    fn read(node: &Node) -> Result<Self, Fault> {
        if node.value == Value::Empty { Ok(None) } else { T::read(node).map(Some) }
    }

    fn show(&self) -> Json {
        self.as_ref().map_or(Json::Null, T::show)
    }
}

impl Field for Bitrate {
    fn read(node: &Node) -> Result<Self, Fault> {
        node.read()
    }

    fn show(&self) -> Json {
        json!(text::show_bitrate(*self))
    }
}

impl Field for Duration {
    fn read(node: &Node) -> Result<Self, Fault> {
        text::duration(node.text()?).map_err(|cause| node.fault(cause))
    }

    fn show(&self) -> Json {
        json!(text::show_duration(*self))
    }
}

pub fn serialize_span<S: Serializer>(span: &Option<Duration>, to: S) -> Result<S::Ok, S::Error> {
    span.show().serialize(to)
}

pub fn serialize_rate<S: Serializer>(rate: &Option<Bitrate>, to: S) -> Result<S::Ok, S::Error> {
    rate.show().serialize(to)
}

impl Field for Interface {
    fn read(node: &Node) -> Result<Self, Fault> {
        match node.text() {
            Ok(name) => Ok(Self { name: name.to_owned(), ..Self::default() }),
            Err(_) => node.read(),
        }
    }
}

impl Field for IpAddr {
    fn read(node: &Node) -> Result<Self, Fault> {
        address(node.text()?).map_err(|cause| node.fault(cause))
    }
}

fn address(text: &str) -> Result<IpAddr, String> {
    text.parse().or_else(|_| match text.parse::<IpNet>() {
        Ok(net) if net.prefix_len() == net.max_prefix_len() => Ok(net.addr()),
        Ok(net) => Err(format!("{} has a prefix length; write {}", quoted(text), net.addr())),
        Err(_) => Err(format!("{} is not an IP address{}", quoted(text), list_hint(text))),
    })
}

impl Field for IpNet {
    fn read(node: &Node) -> Result<Self, Fault> {
        prefix(node.text()?).map_err(|cause| node.fault(cause))
    }
}

/// A network, or an address as a network of one.
pub fn prefix(text: &str) -> Result<IpNet, String> {
    match text.parse::<IpNet>().or_else(|_| text.parse::<IpAddr>().map(IpNet::from)) {
        Ok(net) if net == net.trunc() => Ok(net),
        Ok(net) => Err(format!(
            "{} has host bits set; write {} or {}",
            quoted(text),
            net.trunc(),
            net.addr()
        )),
        Err(_) => {
            Err(format!("{} is not a network like 198.18.0.0/16{}", quoted(text), list_hint(text)))
        }
    }
}

fn list_hint(text: &str) -> &'static str {
    if text.contains([',', ' ']) { "; write several as [first, second]" } else { "" }
}

/// An address to listen on, or `off`.
impl Field for Listen {
    fn read(node: &Node) -> Result<Self, Fault> {
        let text = node.text()?.to_ascii_lowercase();
        if text == "none" || text::flag(&text) == Ok(false) {
            return Ok(Self(None));
        }
        let address = text.replace("localhost", &Ipv4Addr::LOCALHOST.to_string()).parse();
        address.map(|address| Self(Some(address))).map_err(|_| {
            node.fault(format!("{} is not `off` or like 127.0.0.1:9469", quoted(&text)))
        })
    }

    fn show(&self) -> Json {
        self.0.map_or(json!("off"), |address| json!(address))
    }
}

#[derive(Serialize)]
pub struct Listen(pub Option<SocketAddr>);
