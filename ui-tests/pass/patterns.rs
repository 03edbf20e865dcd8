#![deny(warnings)]

#[macro_use]
#[path = "../support.rs"]
mod support;

use memo_runtime::cached;
use support::run;

/// Neither `Hash` nor `Clone`, like an extractor.
struct Path<T>(T);

struct Point {
    x: u8,
    name: String,
}

struct Unit;

/// Each form once where the body captures its arguments, and once where it is passed them.
macro_rules! forms {
    ($module:ident, $($option:tt)*) => {
        mod $module {
            use super::*;

            #[cached($($option)*)]
            pub async fn simple(mut x: u8, _: Unit, (a, mut b): (u8, u8), Path(id): Path<u64>, Unit: Unit) -> u64 {
                x += a;
                b += x;
                run() + u64::from(b) * id.pow(1) * 0
            }

            #[cached(handle = nested_cache, $($option)*)]
            pub async fn nested(&n: &u8, Point { x, name }: &Point, [first, ..]: [u8; 2], ref r: u8, (s, _): (&str, u8)) -> u64 {
                run() + (usize::from(n + x + first + r) + name.len() + s.len()) as u64 * 0
            }

            #[cached($($option)*)]
            pub async fn clashing(key: u8, cache: u8, inner: u8, result: u8, call: u8, body: u8, returns: u8, errors: u8, engine: u8, part0: u8, next: u8) -> (u64, u8) {
                (run(), key + cache + inner + result + call + body + returns + errors + engine + part0 + next)
            }
        }
    };
}
forms!(here,);
forms!(spawned, detach);

macro_rules! generate {
    ($vis:vis fn $name:ident($argument:ident: $type:ty) -> $returns:ty, $ttl:expr, $handle:ident, $body:block) => {
        #[cached(ttl = $ttl, revalidate_window = "1s", handle = $handle)]
        $vis async fn $name($argument: $type) -> $returns $body
    };
}
generate!(pub fn first(name: &str) -> Option<u64>, "5m", firsts, { Some(run() + name.len() as u64 * 0) });
generate!(fn second(name: &str) -> Option<u64>, std::time::Duration::from_secs(9), seconds, { name.parse::<u8>().ok().map(|_| run()) });

#[cached(skip(hidden))]
fn conditional(#[cfg(any())] hidden: u8, id: u8) -> u64 {
    #![allow(unused_variables)]
    let unused = 0;
    run()
}

#[tokio::main]
async fn main() {
    macro_rules! check {
        ($module:ident) => {
            assert_caches!(
                $module::simple(1, Unit, (1, 1), Path(1), Unit).await,
                $module::simple(2, Unit, (1, 1), Path(1), Unit).await,
                $module::simple(1, Unit, (1, 2), Path(1), Unit).await,
                $module::simple(1, Unit, (1, 1), Path(2), Unit).await,
            );
            let point = |x| Point { x, name: "a".into() };
            assert_caches!(
                $module::nested(&1, &point(1), [1, 1], 1, ("", 0)).await,
                $module::nested(&1, &point(2), [1, 1], 1, ("", 0)).await,
                $module::nested(&1, &point(1), [2, 1], 1, ("", 0)).await,
            );
            assert!($module::nested_cache().get((&1, &point(2), [1, 9], 1, ("", 9))).await.is_some());
            assert_caches!($module::clashing(1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1).await);
            assert_eq!($module::clashing(1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1).await.1, 11);
        };
    }
    check!(here);
    check!(spawned);
    assert_caches!(first("1").await, first("2").await, second("1").await);
    assert_eq!((firsts().len(), seconds().len()), (2, 1));
    assert_caches!(conditional(1), conditional(2));
}
