#![deny(warnings)]

#[macro_use]
#[path = "../support.rs"]
mod support;

use std::borrow::Cow;
use std::path::{Path, PathBuf};

use memo_runtime::cached;
use support::run;

#[derive(Clone, Hash, PartialEq, Eq)]
struct Id(u32);

type Meters = f64;

#[cached(handle = borrowed_cache)]
fn borrowed(a: &str, b: &[Id], c: &Path, d: &Id, e: Option<&Id>, f: &mut Vec<u8>) -> u64 {
    run()
}

#[cached(handle = nested_cache)]
fn nested(a: &[&str], b: Option<&str>, c: (&str, u8), d: Cow<'_, str>, e: &&str, f: Vec<&Path>, g: [&str; 1]) -> u64 {
    run()
}

#[cached(handle = floats_cache)]
fn floats(a: f32, b: Meters, c: &[f64], d: Option<f64>, e: (f64, u8)) -> u64 {
    run()
}

#[cached(detach)]
async fn copied(a: &str, b: &[Id], c: &Path, d: Option<&Id>, e: Cow<'_, str>, f: &'static str) -> (u64, usize) {
    (run(), a.len() + b.len() + c.iter().count() + d.iter().count() + e.len() + f.len())
}

#[cached]
fn none() -> u64 {
    run()
}

#[cached]
fn unit(id: u64) {
    run();
}

#[cached(handle = long_cache)]
fn long(a: u8, b: u8, c: u8, d: u8, e: u8, f: u8, g: u8, h: u8, i: u8, j: u8, k: u8, l: u8, m: u8, n: &str) -> u64 {
    run()
}

#[cached(key = (name.to_lowercase(), &id.0, 1 + 1), handle = written_cache)]
fn written(name: &str, ignored: u8, id: &Id) -> u64 {
    run() + u64::from(ignored)
}

#[cached(key = ())]
fn constant(id: u64) -> u64 {
    run() + id
}

#[cached(skip(r#type))]
fn raw(r#type: u8, r#fn: u8) -> u64 {
    run() + u64::from(r#type)
}

#[tokio::main]
async fn main() {
    let path = Path::new("a");
    assert_caches!(
        borrowed("a", &[], path, &Id(1), None, &mut vec![]),
        borrowed("b", &[], path, &Id(1), None, &mut vec![]),
        borrowed("a", &[Id(1)], path, &Id(1), None, &mut vec![]),
        borrowed("a", &[], Path::new("b"), &Id(1), None, &mut vec![]),
        borrowed("a", &[], path, &Id(2), None, &mut vec![]),
        borrowed("a", &[], path, &Id(1), Some(&Id(1)), &mut vec![]),
        borrowed("a", &[], path, &Id(1), None, &mut vec![0]),
    );
    let keys: Vec<(String, Vec<Id>, PathBuf, Id, Option<Id>, Vec<u8>)> = borrowed_cache().iter().map(|(key, _)| key).collect();
    assert_eq!(keys.len(), 7);

    assert_caches!(
        nested(&["a", "bc"], None, ("", 0), "".into(), &"", vec![], [""]),
        nested(&["ab", "c"], None, ("", 0), "".into(), &"", vec![], [""]),
        nested(&["a", "bc"], Some(""), ("", 0), "".into(), &"", vec![], [""]),
        nested(&["a", "bc"], None, ("", 0), "".into(), &"", vec![path], [""]),
    );
    assert_eq!(nested_cache().iter().filter(|(key, _)| key.0 == ["ab", "c"]).count(), 1);

    assert_caches!(
        floats(f32::NAN, 0.0, &[], None, (0.0, 0)),
        floats(f32::NAN, -0.0, &[], None, (0.0, 0)),
        floats(f32::NAN, 0.0, &[f64::NAN], None, (0.0, 0)),
        floats(f32::NAN, 0.0, &[], Some(0.0), (0.0, 0)),
        floats(f32::NAN, 0.0, &[], None, (0.5, 0)),
    );
    assert!(floats_cache().get((f32::NAN, -0.0, &[], None, (0.0, 0))).is_some());

    assert_caches!(copied("a", &[], path, None, "".into(), "").await, copied("a", &[], path, Some(&Id(1)), "".into(), "").await);
    assert_eq!(copied("a", &[Id(1)], path, Some(&Id(1)), "e".into(), "f").await.1, 6);
    assert_caches!(none());
    let before = run();
    unit(1);
    unit(1);
    assert_eq!(run(), before + 2);
    assert_caches!(long(0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, "a"), long(0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, "b"));
    assert!(long_cache().get((0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, "b")).is_some());
    assert_caches!(written("Ada", 0, &Id(1)), written("Ada", 0, &Id(2)));
    assert_eq!(written_cache().get(("ADA", &Id(1))), Some(written("ada", 9, &Id(1))));
    assert_eq!(constant(1), constant(2));
    assert_eq!(raw(1, 1), raw(2, 1));
}
