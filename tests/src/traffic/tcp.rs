//! TCP transfers whose content is checked.

use std::io::{self, Read, Write};
use std::net::{IpAddr, TcpListener, TcpStream};
use std::sync::LazyLock;
use std::thread;
use std::time::{Duration, Instant};

use blake3::{Hash, Hasher};

use crate::{Host, PATIENCE};

/// A transfer is chunks, each led by its number and size, and then one of size zero.
const CHUNK: usize = 32 << 10;

static NOISE: LazyLock<Vec<u8>> = LazyLock::new(|| rand::random_iter().take(CHUNK).collect());

/// Both ends of an open TCP connection.
pub struct Connection {
    pub client: TcpStream,
    pub server: TcpStream,
    /// The client's address, as the server sees it.
    pub source: IpAddr,
}

/// A finished transfer whose checksum matched.
#[derive(Clone, Copy, Debug)]
pub struct Transfer {
    pub bytes: usize,
    pub elapsed: Duration,
}

impl Transfer {
    pub fn mbit(&self) -> f64 {
        self.bytes as f64 * 8.0 / 1e6 / self.elapsed.as_secs_f64()
    }
}

impl Host {
    pub fn try_connect(&self, to: &Host, timeout: Duration) -> io::Result<Connection> {
        let listener = to.enter(|| TcpListener::bind((to.address, 0)))?;
        socket2::SockRef::from(&listener).set_read_timeout(Some(timeout))?;
        let address = listener.local_addr()?;
        let client = self.enter(|| TcpStream::connect_timeout(&address, timeout))?;
        let (server, source) = listener.accept()?;
        for end in [&client, &server] {
            end.set_read_timeout(Some(PATIENCE))?;
            end.set_write_timeout(Some(PATIENCE))?;
            end.set_nodelay(true)?;
            // Without this, a timed transfer would run on until megabytes of buffer had drained.
            socket2::SockRef::from(end).set_tcp_notsent_lowat(2 * CHUNK as u32)?;
        }
        Ok(Connection { client, server, source: source.ip() })
    }

    #[track_caller]
    pub fn connect(&self, to: &Host) -> Connection {
        match self.try_connect(to, PATIENCE) {
            Ok(connection) => connection,
            Err(error) => panic!("{} cannot connect to {to}: {error}", self.name),
        }
    }

    /// Sends `bytes` over a new connection.
    #[track_caller]
    pub fn upload(&self, to: &Host, bytes: usize) -> Transfer {
        self.connect(to).upload(bytes)
    }

    /// Fetches `bytes` over a new connection.
    #[track_caller]
    pub fn download(&self, from: &Host, bytes: usize) -> Transfer {
        self.connect(from).download(bytes)
    }
}

/// Each of these panics if the transfer stalls or its checksum differs.
impl Connection {
    #[track_caller]
    pub fn upload(&self, bytes: usize) -> Transfer {
        transfer(&self.client, &self.server, bytes, Duration::MAX)
    }

    #[track_caller]
    pub fn download(&self, bytes: usize) -> Transfer {
        transfer(&self.server, &self.client, bytes, Duration::MAX)
    }

    #[track_caller]
    pub fn upload_for(&self, span: Duration) -> Transfer {
        transfer(&self.client, &self.server, usize::MAX, span)
    }

    #[track_caller]
    pub fn download_for(&self, span: Duration) -> Transfer {
        transfer(&self.server, &self.client, usize::MAX, span)
    }
}

#[track_caller]
fn transfer(from: &TcpStream, to: &TcpStream, bytes: usize, span: Duration) -> Transfer {
    let start = Instant::now();
    let (sent, received) = thread::scope(|scope| {
        let sender = scope.spawn(|| send(from, bytes, || start.elapsed() < span));
        let received = receive(to);
        (sender.join().expect("the sender does not panic"), received)
    });
    let (bytes, checksum) = received.expect("the TCP transfer arrives");
    assert_eq!(checksum, sent.expect("the TCP transfer is sent"), "the checksums differ");
    Transfer { bytes, elapsed: start.elapsed() }
}

fn send(mut socket: &TcpStream, mut left: usize, in_time: impl Fn() -> bool) -> io::Result<Hash> {
    let mut hasher = Hasher::new();
    for number in 0u32.. {
        let size = if in_time() { left.min(CHUNK) } else { 0 };
        let chunk = [&number.to_be_bytes(), &(size as u32).to_be_bytes(), &NOISE[..size]].concat();
        socket.write_all(&chunk)?;
        hasher.update(&chunk);
        left -= size;
        if size == 0 {
            break;
        }
    }
    Ok(hasher.finalize())
}

fn receive(mut socket: &TcpStream) -> io::Result<(usize, Hash)> {
    let (mut hasher, mut total, mut buffer) = (Hasher::new(), 0, vec![0; CHUNK]);
    loop {
        let mut head = [0; 8];
        socket.read_exact(&mut head)?;
        let size = u64::from_be_bytes(head) as u32 as usize;
        let body = buffer.get_mut(..size).ok_or(io::ErrorKind::InvalidData)?;
        socket.read_exact(body)?;
        hasher.update(&head).update(body);
        total += size;
        if size == 0 {
            return Ok((total, hasher.finalize()));
        }
    }
}
