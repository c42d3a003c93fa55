//! Keeps the gateway's nftables table in the kernel.

use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use mesh_datapath::modules;
use mesh_proto::Family;
use nix::errno::Errno;
use nix::sys::socket::{
    self, AddressFamily, MsgFlags, NetlinkAddr, SockFlag, SockProtocol, SockType,
};
use serde_json::{Value, json};
use tokio::io::unix::AsyncFd;
use tokio::io::{AsyncWriteExt, Interest};
use tokio::process::Command;
use tokio::time::timeout;

use super::ruleset::{self, Ruleset};

const NFT_TIMEOUT: Duration = Duration::from_secs(10);
/// The time between readings of the table's counter, and between tries to repair it.
const AUDIT: Duration = Duration::from_secs(10);
const HEADER_LEN: usize = size_of::<libc::nlmsghdr>();

/// The table, as this daemon last wrote it.
pub struct Table {
    ruleset: Ruleset,
    listing: Listing,
    changes: Changes,
}

/// The table as nft shows it.
struct Listing {
    objects: Vec<Value>,
    /// The datagrams for the tunnel's port that were not even VXLAN.
    refused: u64,
}

/// What a look at the table found.
pub enum Audit {
    /// It is as it was written, and has refused this many more datagrams for the tunnel's port.
    Intact { refused: u64 },
    /// Another program had changed it.
    Repaired,
}

impl Table {
    pub async fn install(ruleset: Ruleset) -> Result<Self> {
        let listing = write(&ruleset).await?;
        let changes = Changes::subscribe().context("cannot listen for changes to nftables")?;
        Ok(Self { ruleset, listing, changes })
    }

    /// Waits until another program may have changed the table, and writes it again if one has.
    pub async fn audit(&mut self) -> Result<Audit> {
        let _ = timeout(AUDIT, self.changes.next()).await;
        match list().await {
            Ok(listing) if listing.objects == self.listing.objects => {
                let refused = listing.refused.saturating_sub(self.listing.refused);
                self.listing = listing;
                Ok(Audit::Intact { refused })
            }
            _ => {
                self.listing = write(&self.ruleset).await?;
                Ok(Audit::Repaired)
            }
        }
    }
}

/// Deletes the table, if there is one. It asks the kernel itself, since nft may be missing or
/// broken whether there is a table or not.
pub fn remove() -> Result<()> {
    match delete_table() {
        // There is no such table, or the kernel has no nftables, or no netfilter socket at all.
        Err(Errno::ENOENT | Errno::EOPNOTSUPP | Errno::EPROTONOSUPPORT) => Ok(()),
        other => other.with_context(|| {
            format!("cannot remove NAT; try `nft delete table inet {}`", ruleset::TABLE)
        }),
    }
}

fn delete_table() -> nix::Result<()> {
    const DELETE: i32 = libc::NFNL_SUBSYS_NFTABLES << 8 | libc::NFT_MSG_DELTABLE;
    const NFTA_TABLE_NAME: u16 = 1;
    let name = attribute(NFTA_TABLE_NAME, &[ruleset::TABLE.as_bytes(), &[0]].concat());
    let table = [vec![libc::NFPROTO_INET as u8, 0, 0, 0], name].concat();
    let subsystem = [0, 0, 0, libc::NFNL_SUBSYS_NFTABLES as u8];
    let batch = [
        request(libc::NFNL_MSG_BATCH_BEGIN, 0, &subsystem),
        request(DELETE, libc::NLM_F_ACK, &table),
        request(libc::NFNL_MSG_BATCH_END, 0, &subsystem),
    ];
    let socket = netfilter_socket()?;
    socket::send(socket.as_raw_fd(), &batch.concat(), MsgFlags::empty())?;
    // The kernel has answered by now, with a header and then an error number.
    let mut answer = [0; HEADER_LEN + 4];
    socket::recv(socket.as_raw_fd(), &mut answer, MsgFlags::empty())?;
    let [.., a, b, c, d] = answer;
    match i32::from_ne_bytes([a, b, c, d]) {
        0 => Ok(()),
        error => Err(Errno::from_raw(-error)),
    }
}

async fn write(ruleset: &Ruleset) -> Result<Listing> {
    modules::retry_async(async || nft(ruleset.replacement()).await).await.context(
        "cannot set up NAT, which needs nft and a kernel with nf_tables, nft_ct and nft_masq \
         (a mesh that the outside has routes to can do with `gateway.nat: false`)",
    )?;
    list().await
}

async fn list() -> Result<Listing> {
    let output = nft(vec![json!({ "list": ruleset::table() })]).await?;
    let mut printed: Value = serde_json::from_slice(&output).context("nft printed no JSON")?;
    let mut objects: Vec<Value> = serde_json::from_value(printed["nftables"].take())?;
    let counters = objects.extract_if(.., |object| object.get("counter").is_some());
    let refused = counters.filter_map(|object| object["counter"]["packets"].as_u64()).sum();
    Ok(Listing { objects, refused })
}

async fn nft(commands: Vec<Value>) -> Result<Vec<u8>> {
    let mut child = Command::new("nft")
        .args(["--json", "--file", "-"])
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .kill_on_drop(true)
        .spawn()
        .map_err(|error| match error.kind() {
            ErrorKind::NotFound => anyhow!("nft is not on PATH; install the nftables package"),
            _ => anyhow!("cannot run nft: {error}"),
        })?;
    let input = json!({ "nftables": commands }).to_string();
    let run = async {
        if let Some(mut stdin) = child.stdin.take() {
            // If nft stops reading, its own message says why.
            let _ = stdin.write_all(input.as_bytes()).await;
        }
        child.wait_with_output().await
    };
    let output = timeout(NFT_TIMEOUT, run).await.context("nft hangs")??;
    let complaint = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "nft says: {}", complaint.lines().next().unwrap_or("nothing"));
    Ok(output.stdout)
}

/// Hears of every change to any nftables table, which spares running nft to look for one.
struct Changes(AsyncFd<OwnedFd>);

impl Changes {
    fn subscribe() -> io::Result<Self> {
        let socket = netfilter_socket()?;
        let groups = 1 << (libc::NFNLGRP_NFTABLES - 1);
        socket::bind(socket.as_raw_fd(), &NetlinkAddr::new(0, groups))?;
        mesh_datapath::watch(socket.as_fd()).map(Self)
    }

    /// Waits for a change. An overrun is one too.
    async fn next(&self) {
        let read = |socket: &OwnedFd| socket::recv(socket.as_raw_fd(), &mut [0], MsgFlags::empty());
        let _ = self.0.async_io(Interest::READABLE, |socket| Ok(read(socket)?)).await;
        while matches!(read(self.0.get_ref()), Ok(_) | Err(Errno::ENOBUFS)) {}
    }
}

/// Makes the kernel forget the connections of `family` that carry `mark`, so that their next
/// packet is routed and translated as a new one.
pub fn forget_connections(family: Family, mark: u32) -> io::Result<()> {
    const DELETE: i32 = libc::NFNL_SUBSYS_CTNETLINK << 8 | 2;
    const CTA_MARK: u16 = 8;
    const CTA_MARK_MASK: u16 = 21;
    // Version 0 of the request would flush both families.
    const VERSION: u8 = 1;
    let family = u8::from(super::rules::address_family(family));
    let [value, mask] = [CTA_MARK, CTA_MARK_MASK].map(|kind| attribute(kind, &mark.to_be_bytes()));
    let body = [vec![family, VERSION, 0, 0], value, mask].concat();
    socket::send(netfilter_socket()?.as_raw_fd(), &request(DELETE, 0, &body), MsgFlags::empty())?;
    Ok(())
}

fn request(kind: i32, flags: i32, body: &[u8]) -> Vec<u8> {
    let len = (HEADER_LEN + body.len()) as u32;
    let (kind, flags) = (kind as u16, (libc::NLM_F_REQUEST | flags) as u16);
    [&len.to_ne_bytes()[..], &kind.to_ne_bytes(), &flags.to_ne_bytes(), &[0; 8], body].concat()
}

fn attribute(kind: u16, value: &[u8]) -> Vec<u8> {
    let len = 4 + value.len() as u16;
    let mut bytes = [&len.to_ne_bytes()[..], &kind.to_ne_bytes(), value].concat();
    bytes.resize(bytes.len().next_multiple_of(4), 0);
    bytes
}

fn netfilter_socket() -> nix::Result<OwnedFd> {
    let flags = SockFlag::SOCK_CLOEXEC | SockFlag::SOCK_NONBLOCK;
    modules::retry(|| {
        socket::socket(AddressFamily::Netlink, SockType::Raw, flags, SockProtocol::NetlinkNetFilter)
    })
}
