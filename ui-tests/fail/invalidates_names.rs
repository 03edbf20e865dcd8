//! A file of its own, as the compiler reports no unknown name in a module where a macro has failed.

#![allow(unused)]

use memo_runtime::{cached, invalidates};

#[cached(handle = users)]
async fn user(id: u64) -> u64 { id }

#[invalidates(usres(id))]
async fn f0(id: u64) {}

#[invalidates(users(di))]
async fn f1(id: u64) {}

fn main() {}
