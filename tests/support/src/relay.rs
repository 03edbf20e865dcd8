//! One address that can be pointed at another server, as a load balancer or a DNS name can, and
//! that can lose a request or a reply.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, AtomicU16, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;

/// A reply that is being lost counts as complete after this much silence.
const END_OF_REPLY: Duration = Duration::from_millis(5);

/// Connections that are open stay with the server that they have.
pub struct Relay {
    pub port: u16,
    /// 0 once it is dropped.
    target: Arc<AtomicU16>,
    loss: Arc<Mutex<Loss>>,
}

#[derive(Clone, Copy, Default)]
enum Loss {
    #[default]
    None,
    Coming {
        after: usize,
        only_reply: bool,
    },
    Happened,
}

impl Loss {
    /// Counts a request. If it is the one to lose, tells whether that is only its reply.
    fn strikes(&mut self) -> Option<bool> {
        let Self::Coming { after, only_reply } = *self else { return None };
        let later = after.checked_sub(1);
        *self = later.map_or(Self::Happened, |after| Self::Coming { after, only_reply });
        later.is_none().then_some(only_reply)
    }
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

    /// After this many requests, cuts the connection of the next: before the server has it, or
    /// in place of its reply. A request is all that a client sends until the server next speaks.
    pub fn lose(&self, after: usize, only_reply: bool) {
        *self.loss.lock().unwrap() = Loss::Coming { after, only_reply };
    }

    /// Takes that back, and tells whether the request had come.
    pub fn mend(&self) -> bool {
        matches!(std::mem::take(&mut *self.loss.lock().unwrap()), Loss::Happened)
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
    fn start(client: TcpStream, server: TcpStream, loss: Arc<Mutex<Loss>>) {
        let _ = (client.set_nodelay(true), server.set_nodelay(true));
        let (awaits_reply, loses_reply) = Default::default();
        let one = Arc::new(Self { client, server, awaits_reply, loses_reply });
        let other = Arc::clone(&one);
        std::thread::spawn(move || (one.pass_requests(&loss), one.server.shutdown(Shutdown::Both)));
        std::thread::spawn(move || (other.pass_replies(), other.client.shutdown(Shutdown::Both)));
    }

    fn pass_requests(&self, loss: &Mutex<Loss>) -> std::io::Result<()> {
        let mut bytes = [0; 16 << 10];
        while let length @ 1.. = (&self.client).read(&mut bytes)? {
            if !self.awaits_reply.swap(true, SeqCst) {
                match loss.lock().unwrap().strikes() {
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
