#![deny(warnings)]

#[macro_use]
#[path = "../support.rs"]
mod support;

use std::sync::Arc;

use memo_runtime::cached;
use support::{assert_send, run};

#[derive(Clone, Debug, Hash, PartialEq, Eq)]
struct Repo {
    tenant: u32,
}

impl Repo {
    const BASE: u64 = 0;

    #[cached]
    fn by_ref(&self, id: u64) -> u64 {
        run() + id * u64::from(self.tenant) * Self::BASE
    }

    #[cached]
    fn by_value(mut self) -> u64 {
        self.tenant = 0;
        run() + u64::from(self.tenant)
    }

    #[cached(key = self.tenant)]
    fn by_mut(&mut self) -> u64 {
        self.tenant += 0;
        run()
    }

    #[cached(skip(self))]
    async fn shared(&self, id: u64) -> u64 {
        run()
    }

    #[cached(key = (self.tenant, id), ttl = "5m", revalidate_window = "30s", handle = refreshed_cache)]
    async fn refreshed(&self, id: u64) -> (u64, String) {
        struct Nested;
        impl Nested {
            fn own(&self) -> &Self {
                self
            }
        }
        Nested.own();
        (self::run(), format!("{self:?} {} {{self}} {id}", self.tenant))
    }

    #[cached(detach)]
    async fn by_arc(self: Arc<Self>) -> u64 {
        run() + u64::from(self.tenant) * Self::BASE
    }

    #[cached(detach)]
    async fn by_arc_ref(self: &Arc<Self>) -> u64 {
        run()
    }

    #[cached(detach)]
    async fn by_box(mut self: Box<Self>) -> u64 {
        self.tenant += 1;
        run()
    }

    #[cached(handle = associated_cache)]
    fn associated(id: u64) -> u64 {
        run()
    }

    #[cached]
    fn new(tenant: u32) -> Self {
        Self { tenant: tenant + run() as u32 }
    }
}

trait Source {
    type Item;

    fn item(&self, id: u64) -> Self::Item;

    async fn fetch(&self, id: u64) -> u64;

    #[cached]
    fn provided(id: u64) -> u64 {
        run()
    }
}

impl Source for Repo {
    type Item = u64;

    #[cached]
    fn item(&self, id: u64) -> Self::Item {
        run()
    }

    #[cached(ttl = "5m", revalidate_window = "30s")]
    async fn fetch(&self, id: u64) -> u64 {
        if id > 10 { Box::pin(self.fetch(id - 1)).await } else { run() }
    }
}

impl Source for () {
    type Item = ();

    fn item(&self, _: u64) {}

    async fn fetch(&self, _: u64) -> u64 {
        0
    }
}

#[tokio::main]
async fn main() {
    let (a, b) = (Repo { tenant: 1 }, Repo { tenant: 2 });
    assert_caches!(a.by_ref(1), a.by_ref(2), b.by_ref(1));
    assert_caches!(a.clone().by_value(), b.clone().by_value());
    assert_caches!(a.clone().by_mut(), b.clone().by_mut());
    assert_eq!(a.shared(1).await, b.shared(1).await);
    assert_caches!(assert_send(a.refreshed(1)).await, b.refreshed(1).await);
    assert_eq!(a.refreshed(1).await.1, "Repo { tenant: 1 } 1 {self} 1");
    assert_eq!(Repo::refreshed_cache().get((&a, 1)).await, Some(a.refreshed(1).await));
    assert_caches!(Arc::new(a.clone()).by_arc().await, Arc::new(b.clone()).by_arc().await);
    assert_caches!(Arc::new(a.clone()).by_arc_ref().await, Arc::new(b.clone()).by_arc_ref().await);
    assert_caches!(Box::new(a.clone()).by_box().await, Box::new(b.clone()).by_box().await);
    assert_caches!(Repo::associated(1), Repo::associated(2));
    assert_eq!(Repo::associated_cache().get(1), Some(Repo::associated(1)));
    assert_caches!(Repo::new(1), Repo::new(2));
    assert_caches!(a.item(1), b.item(1));
    assert_caches!(assert_send(a.fetch(12)).await, b.fetch(12).await);
    assert_caches!(Repo::provided(1), <()>::provided(1));

    #[cached]
    fn inside(id: u64) -> u64 {
        #[cached]
        fn deeper(id: u64) -> u64 {
            run()
        }
        deeper(id % 2)
    }
    assert_caches!(inside(1), inside(2));
    assert_eq!(inside(1), inside(3));
}
