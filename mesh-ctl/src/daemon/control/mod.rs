//! The control socket.

mod access;
mod session;

use std::convert::Infallible;
use std::fs::{self, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use nix::sys::socket::getsockopt;
use nix::sys::socket::sockopt::PeerCredentials;
use socket2::{Domain, SockAddr, Socket, Type};
use tokio::net::UnixListener;
use tokio::task::{spawn_local, yield_now};

pub use access::Access;
use session::{Pool, Session};

use super::Handle;

const BACKLOG: i32 = 128;
/// How long to wait when no connection can be taken, as when file descriptors have run out.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// A socket that has its file, and takes no connections yet.
pub struct BoundSocket {
    socket: Socket,
    file: SocketFile,
}

/// Removes the file when it is dropped.
struct SocketFile(PathBuf);

/// The listening socket.
pub struct Server {
    listener: UnixListener,
    _file: SocketFile,
}

impl BoundSocket {
    pub fn new(path: &Path) -> Result<Self> {
        Self::bind(path).with_context(|| format!("cannot make control_socket {}", path.display()))
    }

    fn bind(path: &Path) -> io::Result<Self> {
        path.parent().map_or(Ok(()), fs::create_dir_all)?;
        let socket = Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)?;
        socket.bind(&SockAddr::unix(path)?)?;
        let file = SocketFile(path.into());
        // Anyone may look. Who may change things is decided for each connection.
        fs::set_permissions(path, Permissions::from_mode(0o666))?;
        Ok(Self { socket, file })
    }

    pub fn listen(self) -> Result<Server> {
        self.socket.listen(BACKLOG)?;
        Ok(Server { listener: UnixListener::from_std(self.socket.into())?, _file: self.file })
    }
}

impl Server {
    pub async fn serve(&self, handle: &Handle, access: Access) -> Infallible {
        // Apart, so that other users cannot crowd out the operator.
        let (operators, others) = (Rc::new(Pool::new(true)), Rc::new(Pool::new(false)));
        loop {
            let Ok((stream, _)) = self.listener.accept().await else {
                tokio::time::sleep(ACCEPT_PAUSE).await;
                continue;
            };
            let pool = if access.may_change(&stream) { &operators } else { &others };
            spawn_local(Session::new(stream, handle.clone(), pool.clone()).run());
            yield_now().await;
        }
    }
}

impl Drop for SocketFile {
    fn drop(&mut self) {
        fs::remove_file(&self.0).ok();
    }
}

/// Removes the socket of a daemon that was killed. Anything else at `path` is an error.
pub fn clear(path: &Path) -> Result<()> {
    let shown = path.display();
    SockAddr::unix(path)
        .with_context(|| format!("control_socket {shown} is too long; use a shorter path"))?;
    let Ok(metadata) = path.symlink_metadata() else { return Ok(()) };
    ensure!(metadata.file_type().is_socket(), "control_socket {shown} is a file; choose another");
    match probe(path) {
        Err(error) if error.kind() == ErrorKind::ConnectionRefused => {
            fs::remove_file(path).with_context(|| format!("cannot remove the old socket {shown}"))
        }
        _ => {
            bail!("a daemon is already running on {shown}; stop it, or set another control_socket")
        }
    }
}

/// Whether a daemon in this network namespace listens at `path`.
pub fn answers_here(path: &Path) -> bool {
    let namespace = |process: &str| fs::read_link(format!("/proc/{process}/ns/net"));
    let is_here = || {
        let daemon = getsockopt(&probe(path)?, PeerCredentials)?.pid();
        io::Result::Ok(namespace(&daemon.to_string())? == namespace("self")?)
    };
    is_here().unwrap_or(false)
}

/// Connects without waiting, so that a daemon that has stalled cannot hold the caller up.
fn probe(path: &Path) -> io::Result<Socket> {
    let socket = Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)?;
    socket.connect(&SockAddr::unix(path)?)?;
    Ok(socket)
}
