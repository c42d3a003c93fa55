//! Who may change things through the socket.

use std::os::fd::AsRawFd;

use anyhow::{Context, Result};
use nix::unistd::{Group, geteuid};
use tokio::net::UnixStream;

/// A caller in more groups than this counts only by its primary one.
const MAX_GROUPS: usize = 1024;

/// Root, the daemon's own user, and the members of one group.
#[derive(Clone, Copy)]
pub struct Access {
    group: Option<libc::gid_t>,
}

impl Access {
    /// `group` is a name or a number.
    pub fn new(group: Option<&str>) -> Result<Self> {
        let find = |name: &str| {
            let named = Group::from_name(name).ok().flatten().map(|group| group.gid.as_raw());
            named.or(name.parse().ok()).with_context(|| {
                format!("control_group {name} does not exist; make it with `groupadd {name}`")
            })
        };
        Ok(Self { group: group.map(find).transpose()? })
    }

    /// Goes by what the kernel recorded when the caller connected.
    pub fn may_change(self, stream: &UnixStream) -> bool {
        let Ok(caller) = stream.peer_cred() else { return false };
        let member = |group| caller.gid() == group || peer_groups(stream).contains(&group);
        caller.uid() == 0 || caller.uid() == geteuid().as_raw() || self.group.is_some_and(member)
    }
}

fn peer_groups(stream: &UnixStream) -> Vec<libc::gid_t> {
    let mut groups = vec![0; MAX_GROUPS];
    let mut size = size_of_val(groups.as_slice()) as libc::socklen_t;
    let (socket, buffer) = (stream.as_raw_fd(), groups.as_mut_ptr().cast());
    // SAFETY: the kernel writes at most `size` bytes, which is the size of `groups`.
    let status = unsafe {
        libc::getsockopt(socket, libc::SOL_SOCKET, libc::SO_PEERGROUPS, buffer, &mut size)
    };
    groups.truncate(if status == 0 { size as usize / size_of::<libc::gid_t>() } else { 0 });
    groups
}
