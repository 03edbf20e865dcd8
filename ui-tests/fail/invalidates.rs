#![allow(unused)]

use memo_runtime::{Cache, cached, invalidates};

#[cached(handle = users)]
async fn user(id: u64) -> u64 { id }

#[cached(handle = members)]
fn member(org: &str, id: u64) -> u64 { id }

struct Unique;

#[invalidates]
async fn f0(id: u64) {}

#[invalidates(tags = [])]
async fn f1(id: u64) {}

#[invalidates(user(id))]
async fn f2(id: u64) {}

#[invalidates(users(name))]
async fn f3(name: String) {}

#[invalidates(members(id))]
async fn f4(id: u64) {}

#[invalidates(users(id), detach)]
fn f5(id: u64) {}

#[invalidates(users)]
async fn f6(id: u64) {}

#[invalidates("users")]
async fn f7(id: u64) {}

#[invalidates(members(org, ..))]
async fn f8(org: &str) {}

#[invalidates(tag = ["users"])]
async fn f9(id: u64) {}

#[invalidates(tags = "users")]
async fn f10(id: u64) {}

#[invalidates(users(..))]
async fn f11(users: &[u64]) {}

#[invalidates(cache(name))]
async fn f12(cache: &Cache<u64, u64>, name: &str) {}

#[invalidates(users(id), detach)]
async fn f13(db: &Unique, id: u64) {}

#[invalidates(users(id), detach)]
async fn f14(db: &mut String, id: u64) {}

#[invalidates(users(id), carry = [TENANT])]
async fn f15(id: u64) {}

#[invalidates(users(id))]
fn f16(id: u64) -> ! { loop {} }

#[invalidates(tags = [id])]
async fn f17(id: Unique) {}

fn main() {}
