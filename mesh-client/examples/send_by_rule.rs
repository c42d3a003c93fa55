//! Gets routes by rule, picks one, and sends its standard input over it by TCP.
//!
//! ```sh
//! cargo build --package mesh-client --example send_by_rule
//! sudo target/debug/examples/send_by_rule 198.18.0.4:9000 'ALL MAX BATTERY-LEVEL' < backup.tar
//! ```
//!
//! A third argument names the control socket. Marking a socket needs `CAP_NET_ADMIN`.

use std::error::Error;
use std::net::{SocketAddr, TcpStream};
use std::process::ExitCode;
use std::{env, io};

use mesh_client::{Client, DEFAULT_SOCKET};
use socket2::{Domain, Socket, Type};

fn main() -> ExitCode {
    let args: Vec<_> = env::args().skip(1).collect();
    let [to, rule, rest @ ..] = &args[..] else {
        eprintln!("usage: send_by_rule ADDRESS:PORT RULE [CONTROL-SOCKET] < DATA");
        return ExitCode::from(2);
    };
    match send(to, rule, rest.first().map_or(DEFAULT_SOCKET, String::as_str)) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("send_by_rule: {error}");
            ExitCode::FAILURE
        }
    }
}

fn send(to: &str, rule: &str, control_socket: &str) -> Result<(), Box<dyn Error>> {
    let to: SocketAddr = to.parse()?;
    let mut daemon = Client::connect(control_socket)?;
    let routes = daemon.routes_by_rule(to.ip(), rule)?;

    // The choice is the program's own. This one leaves the best route to other traffic.
    let route = routes.get(1).or(routes.first()).ok_or("no route fits the rule")?;
    println!("{} routes fit; sending over {:?}", routes.len(), route.path);

    let socket = Socket::new(Domain::for_address(to), Type::STREAM, None)?;
    socket.set_mark(daemon.mark_for(rule, route)?)?;
    socket.connect(&to.into())?;
    let sent = io::copy(&mut io::stdin(), &mut TcpStream::from(socket))?;
    println!("sent {sent} bytes");
    Ok(())
}
