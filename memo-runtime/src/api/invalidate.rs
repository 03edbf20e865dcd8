//! Invalidation across caches.

use std::sync::Arc;

use crate::context::Context;
use crate::rt::executor::block_on;
use crate::types::error::Error;

/// Removes the entries with this tag from every cache. No call that starts afterwards gets
/// a value with the tag whose load began before.
///
/// It reaches the store of every cache that this process has used, and that of every annotated
/// function with `tags` and `store`, called yet or not.
///
/// ```
/// use memo_runtime::{cached, invalidate_tag};
///
/// #[cached(tags = [format!("org:{org}")], handle = members)]
/// async fn member(org: u32, id: u32) -> String {
///     format!("{org}/{id}")
/// }
///
/// # #[tokio::main] async fn main() -> Result<(), memo_runtime::Error> {
/// member(7, 1).await;
/// member(8, 1).await;
/// invalidate_tag("org:7").await?;
/// assert_eq!(members().get((7, 1)).await, None);
/// assert!(members().get((8, 1)).await.is_some());
/// # Ok(()) }
/// ```
///
/// # Errors
///
/// See [`Error`].
pub async fn invalidate_tag(tag: impl AsRef<str>) -> Result<(), Error> {
    invalidate_tag_in(&Context::current(), tag.as_ref()).await
}

pub(crate) async fn invalidate_tag_in(context: &Arc<Context>, tag: &str) -> Result<(), Error> {
    #[cfg(feature = "store")]
    return crate::store_tier::tier::attachment::invalidate_tag(context, tag.into()).await;
    #[cfg(not(feature = "store"))]
    {
        let tag = tag.into();
        let followers = crate::context::followed::of_invalidated(&tag);
        let removing = crate::context::tags::Removing::Thoroughly;
        context.tags.purge(Some(tag), followers, removing).end().wait().await;
        Ok(())
    }
}

/// [`invalidate_tag`] for sync code.
///
/// # Errors
///
/// See [`Error`].
pub fn invalidate_tag_blocking(tag: impl AsRef<str>) -> Result<(), Error> {
    block_on(invalidate_tag(tag))
}
