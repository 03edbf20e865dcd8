//! One address that can be pointed at another server, as a load balancer or a DNS name can.

use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicU16, Ordering::SeqCst};

/// Connections that are open stay with the server that they have.
pub struct Relay {
    pub port: u16,
    /// 0 once it is dropped.
    target: Arc<AtomicU16>,
}

impl Relay {
    pub fn to(port: u16) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let relay =
            Self { port: listener.local_addr().unwrap().port(), target: Arc::new(port.into()) };
        let target = Arc::clone(&relay.target);
        std::thread::spawn(move || {
            for client in listener.incoming().flatten().take_while(|_| target.load(SeqCst) != 0) {
                if let Ok(server) = TcpStream::connect(("127.0.0.1", target.load(SeqCst))) {
                    forward(&client, &server);
                    forward(&server, &client);
                }
            }
        });
        relay
    }

    pub fn switch_to(&self, port: u16) {
        self.target.store(port, SeqCst);
    }
}

fn forward(from: &TcpStream, to: &TcpStream) {
    let (mut from, mut to) = (from.try_clone().unwrap(), to.try_clone().unwrap());
    let _ = to.set_nodelay(true);
    std::thread::spawn(move || (std::io::copy(&mut from, &mut to), to.shutdown(Shutdown::Both)));
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.switch_to(0);
        let _wakes_its_thread = TcpStream::connect(("127.0.0.1", self.port));
    }
}
