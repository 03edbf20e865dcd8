//! One address that can be pointed at another server, as a load balancer or a DNS name can, and
//! that can lose a request or a reply.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU16, Ordering::SeqCst};
use std::time::Duration;

use crate::loss::Loss;

/// A reply that is being lost counts as complete after this much silence.
const END_OF_REPLY: Duration = Duration::from_millis(5);

/// Connections that are open stay with the server that they have.
pub struct Relay {
    pub port: u16,
    /// 0 once it is dropped.
    target: Arc<AtomicU16>,
    /// A request is all that a client sends until the server next speaks. To lose it, or its reply,
    /// its connection is cut.
    pub loss: Arc<Loss>,
}

impl Relay {
    pub fn to(port: u16) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let relay = Self {
            port: listener.local_addr().unwrap().port(),
            target: Arc::new(port.into()),
            loss: Arc::default(),
        };
        let (target, loss) = (Arc::clone(&relay.target), Arc::clone(&relay.loss));
        std::thread::spawn(move || {
            for client in listener.incoming().flatten().take_while(|_| target.load(SeqCst) != 0) {
                if let Ok(server) = TcpStream::connect(("127.0.0.1", target.load(SeqCst))) {
                    Connection::start(client, server, Arc::clone(&loss));
                }
            }
        });
        relay
    }

    pub fn switch_to(&self, port: u16) {
        self.target.store(port, SeqCst);
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.switch_to(0);
        let _wakes_its_thread = TcpStream::connect(("127.0.0.1", self.port));
    }
}

struct Connection {
    client: TcpStream,
    server: TcpStream,
    awaits_reply: AtomicBool,
    loses_reply: AtomicBool,
}

impl Connection {
    fn start(client: TcpStream, server: TcpStream, loss: Arc<Loss>) {
        let _ = (client.set_nodelay(true), server.set_nodelay(true));
        let (awaits_reply, loses_reply) = Default::default();
        let one = Arc::new(Self { client, server, awaits_reply, loses_reply });
        let other = Arc::clone(&one);
        std::thread::spawn(move || (one.pass_requests(&loss), one.server.shutdown(Shutdown::Both)));
        std::thread::spawn(move || (other.pass_replies(), other.client.shutdown(Shutdown::Both)));
    }

    fn pass_requests(&self, loss: &Loss) -> std::io::Result<()> {
        let mut bytes = [0; 16 << 10];
        while let length @ 1.. = (&self.client).read(&mut bytes)? {
            if !self.awaits_reply.swap(true, SeqCst) {
                match loss.strikes() {
                    Some(true) => self.loses_reply.store(true, SeqCst),
                    Some(false) => break,
                    None => {}
                }
            }
            (&self.server).write_all(&bytes[..length])?;
        }
        Ok(())
    }

    fn pass_replies(&self) -> std::io::Result<()> {
        let mut bytes = [0; 16 << 10];
        while let length @ 1.. = (&self.server).read(&mut bytes)? {
            if self.loses_reply.load(SeqCst) {
                self.server.set_read_timeout(Some(END_OF_REPLY))?;
            } else {
                self.awaits_reply.store(false, SeqCst);
                (&self.client).write_all(&bytes[..length])?;
            }
        }
        Ok(())
    }
}
