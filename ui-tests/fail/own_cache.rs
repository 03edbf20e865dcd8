#![allow(unused)]

use memo_runtime::{Cache, cached};

struct Repo {
    users: Cache<u64, String>,
}

impl Repo {
    #[cached(cache = self.users)]
    async fn receiver_in_the_key(&self, id: u64) -> String { todo!() }

    #[cached(cache = self.users, skip(self))]
    async fn other_key(&self, id: u32) -> String { todo!() }

    #[cached(cache = self.users, skip(self))]
    async fn other_value(&self, id: u64) -> u64 { todo!() }
}

fn main() {}
