//! Finds the context that the running code is in.

use std::sync::Arc;

use once_cell::sync::Lazy;

use crate::context::Context;

impl Context {
    /// The context of the test scope that the caller is in, or else that of the process.
    pub(crate) fn current() -> Arc<Self> {
        static PROCESS: Lazy<Arc<Context>> = Lazy::new(Arc::default);
        #[cfg(any(test, feature = "test-util"))]
        if let Some(scope) = crate::context::scope::current() {
            return Arc::clone(&scope.context);
        }
        Arc::clone(&PROCESS)
    }
}
