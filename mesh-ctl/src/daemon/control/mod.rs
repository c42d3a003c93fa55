//! The control socket.

mod access;
mod session;

use std::convert::Infallible;
use std::fs::{self, Permissions};
use std::io::ErrorKind;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use socket2::{Domain, SockAddr, Socket, Type};
use tokio::net::UnixListener;
use tokio::task::{spawn_local, yield_now};

pub use access::Access;
use session::{Pool, Session};

use super::Handle;

/// How long to wait when no connection can be taken, as when file descriptors have run out.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// The listening socket. Dropping it removes its file.
pub struct Server {
    listener: UnixListener,
    path: PathBuf,
}

impl Server {
    pub fn bind(path: &Path) -> Result<Self> {
        let failed = || format!("cannot listen on control_socket {}", path.display());
        let server =
            Self { listener: UnixListener::bind(path).with_context(failed)?, path: path.into() };
        // Anyone may look. Who may change things is decided for each connection.
        fs::set_permissions(path, Permissions::from_mode(0o666)).with_context(failed)?;
        Ok(server)
    }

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

impl Drop for Server {
    fn drop(&mut self) {
        fs::remove_file(&self.path).ok();
    }
}

pub fn make_directory(socket: &Path) -> Result<()> {
    let Some(directory) = socket.parent() else { return Ok(()) };
    fs::create_dir_all(directory)
        .with_context(|| format!("cannot make {} for control_socket", directory.display()))
}

/// Removes the socket of a daemon that was killed. Anything else at `path` is an error.
pub fn clear(path: &Path) -> Result<()> {
    let shown = path.display();
    let address = SockAddr::unix(path)
        .with_context(|| format!("control_socket {shown} is too long; use a shorter path"))?;
    let Ok(metadata) = path.symlink_metadata() else { return Ok(()) };
    ensure!(metadata.file_type().is_socket(), "control_socket {shown} is a file; choose another");
    let probe = Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)?;
    match probe.connect(&address) {
        Err(error) if error.kind() == ErrorKind::ConnectionRefused => {
            fs::remove_file(path).with_context(|| format!("cannot remove the old socket {shown}"))
        }
        _ => {
            bail!("a daemon is already running on {shown}; stop it, or set another control_socket")
        }
    }
}
