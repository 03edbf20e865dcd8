//! The way from one process to a server, which counts its round trips and can be cut.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

pub struct Line {
    pub port: u16,
    state: Arc<State>,
}

#[derive(Default)]
struct State {
    /// `None` while it is cut.
    sockets: Mutex<Option<Vec<TcpStream>>>,
    round_trips: AtomicU64,
    is_dropped: AtomicBool,
}

impl Line {
    pub fn to(port: u16) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let line = Self { port: listener.local_addr().unwrap().port(), state: Arc::default() };
        line.mend();
        let state = Arc::clone(&line.state);
        std::thread::spawn(move || {
            let clients = listener.incoming().flatten();
            for client in clients.take_while(|_| !state.is_dropped.load(SeqCst)) {
                if let Some(sockets) = &mut *state.sockets.lock().unwrap()
                    && let Ok(server) = TcpStream::connect(("127.0.0.1", port))
                {
                    state.connect(&client, &server);
                    sockets.extend([client, server]);
                }
            }
        });
        line
    }

    /// Closes its connections, and each new one until it is mended.
    pub fn cut(&self) {
        for socket in self.state.sockets.lock().unwrap().take().into_iter().flatten() {
            let _ = socket.shutdown(Shutdown::Both);
        }
    }

    pub fn mend(&self) {
        self.state.sockets.lock().unwrap().get_or_insert_default();
    }

    /// How often the server has begun to answer.
    pub fn round_trips(&self) -> u64 {
        self.state.round_trips.load(SeqCst)
    }
}

impl State {
    fn connect(self: &Arc<Self>, client: &TcpStream, server: &TcpStream) {
        let (state, is_asked) = (Arc::clone(self), Arc::new(AtomicBool::new(false)));
        let asks = Arc::clone(&is_asked);
        forward(client, server, move || asks.store(true, SeqCst));
        forward(server, client, move || {
            state.round_trips.fetch_add(is_asked.swap(false, SeqCst).into(), SeqCst);
        });
    }
}

fn forward(from: &TcpStream, to: &TcpStream, before_each: impl Fn() + Send + 'static) {
    let (mut from, mut to) = (from.try_clone().unwrap(), to.try_clone().unwrap());
    let _ = to.set_nodelay(true);
    std::thread::spawn(move || {
        let mut buffer = vec![0; 1 << 16];
        while let Ok(length @ 1..) = from.read(&mut buffer) {
            before_each();
            if to.write_all(&buffer[..length]).is_err() {
                break;
            }
        }
        let _ = to.shutdown(Shutdown::Both);
    });
}

impl Drop for Line {
    fn drop(&mut self) {
        self.cut();
        self.state.is_dropped.store(true, SeqCst);
        let _wakes_its_thread = TcpStream::connect(("127.0.0.1", self.port));
    }
}
