//! Each of these is a warning, which only the `deny` makes an error.

#![allow(unused)]
#![deny(deprecated)]

use std::future::{Ready, ready};

use futures::stream::{BoxStream, Stream, StreamExt, empty};
use futures::future::BoxFuture;
use memo_runtime::invalidates;

#[invalidates(tags = ["a"])]
fn f0() -> impl Stream<Item = u8> { empty() }

#[invalidates(tags = ["a"])]
fn f1() -> BoxStream<'static, u8> { empty().boxed() }

#[invalidates(tags = ["a"])]
async fn f2() -> Result<BoxStream<'static, u8>, ()> { Err(()) }

#[invalidates(tags = ["a"])]
fn f3() -> Ready<u8> { ready(1) }

#[invalidates(tags = ["a"])]
fn f4<S: tower::Service<u8>>(service: &mut S) -> S::Future { service.call(1) }

#[invalidates(tags = ["a"])]
fn f5() -> Option<BoxFuture<'static, u8>> { None }

#[invalidates(tags = ["a"])]
fn f6() -> impl IntoFuture<Output = u8> { async { 1 } }

#[invalidates(tags = ["a"])]
fn f7() -> std::pin::Pin<Box<dyn Future<Output = u8> + Unpin>> { Box::pin(ready(1)) }

#[invalidates(tags = ["a"])]
#[allow(deprecated)]
fn allowed() -> Ready<u8> { ready(1) }

fn main() {}
