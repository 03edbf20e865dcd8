//! Keys: a borrowed form to look up, and an owned form to keep.

pub(crate) mod probe;
pub(crate) mod structural;

use std::borrow::Borrow;
use std::hash::{Hash, Hasher};

/// The borrowed form of a key. It hashes as its owned form does, where that has a `Hash`.
pub trait Lookup {
    /// The owned form.
    type Key: Clone + Send + Sync + 'static;

    /// Feeds the key to a hasher.
    fn feed<H: Hasher>(&self, hasher: &mut H);
    /// [`Lookup::feed`] for the owned form.
    fn feed_key(key: &Self::Key, hasher: &mut dyn Hasher);
    /// Whether this is that key.
    fn matches(&self, key: &Self::Key) -> bool;
    /// Makes the owned form.
    fn to_key(&self) -> Self::Key;
    /// Whether two owned forms are the same key. `Eq` cannot serve, because floats lack it.
    fn same(a: &Self::Key, b: &Self::Key) -> bool;
}

/// Anything that a `K` can be borrowed as.
pub struct Borrowed<'a, Q: ?Sized, K>(&'a Q, std::marker::PhantomData<fn() -> K>);

impl<'a, Q: ?Sized, K> Borrowed<'a, Q, K> {
    #[inline]
    pub(crate) fn new(key: &'a Q) -> Self {
        Self(key, std::marker::PhantomData)
    }
}

impl<Q, K> Lookup for Borrowed<'_, Q, K>
where
    Q: ?Sized + Hash + Eq + ToOwned<Owned = K>,
    K: Borrow<Q> + Clone + Send + Sync + 'static,
{
    type Key = K;

    #[inline]
    fn feed<H: Hasher>(&self, hasher: &mut H) {
        self.0.hash(hasher);
    }

    fn feed_key(key: &K, mut hasher: &mut dyn Hasher) {
        key.borrow().hash(&mut hasher);
    }

    #[inline]
    fn matches(&self, key: &K) -> bool {
        *self.0 == *key.borrow()
    }

    fn to_key(&self) -> K {
        self.0.to_owned()
    }

    fn same(a: &K, b: &K) -> bool {
        a.borrow() == b.borrow()
    }
}

impl<L: Lookup> Lookup for Option<L> {
    type Key = Option<L::Key>;

    #[inline]
    fn feed<H: Hasher>(&self, hasher: &mut H) {
        self.as_ref().map(AsHash).hash(hasher);
    }

    fn feed_key(key: &Self::Key, mut hasher: &mut dyn Hasher) {
        key.as_ref().map(drop).hash(&mut hasher);
        key.iter().for_each(|key| L::feed_key(key, hasher));
    }

    #[inline]
    fn matches(&self, key: &Self::Key) -> bool {
        both(self.as_ref(), key.as_ref(), L::matches)
    }

    fn to_key(&self) -> Self::Key {
        self.as_ref().map(L::to_key)
    }

    fn same(a: &Self::Key, b: &Self::Key) -> bool {
        both(a.as_ref(), b.as_ref(), L::same)
    }
}

/// Compares two options with `equal`.
#[inline]
fn both<A, B>(a: Option<A>, b: Option<B>, equal: impl FnOnce(A, B) -> bool) -> bool {
    match (a, b) {
        (Some(a), Some(b)) => equal(a, b),
        (a, b) => a.is_none() && b.is_none(),
    }
}

/// Lends a [`Lookup`] to code that wants a `Hash`.
pub(crate) struct AsHash<'a, L>(pub(crate) &'a L);

impl<L: Lookup> Hash for AsHash<'_, L> {
    #[inline]
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.0.feed(hasher);
    }
}

/// Calls a macro for each size of tuple up to twelve. The attribute nests longer ones.
macro_rules! for_tuples {
    ($each:ident) => {
        for_tuples!($each [] A 0 B 1 C 2 D 3 E 4 F 5 G 6 I 7 J 8 K 9 L 10 M 11);
    };
    ($each:ident [$($done:tt)*] $name:ident $at:tt $($rest:tt)*) => {
        $each!($($done)*);
        for_tuples!($each [$($done)* $name $at] $($rest)*);
    };
    ($each:ident [$($done:tt)*]) => {
        $each!($($done)*);
    };
}
use for_tuples;

macro_rules! lookup_tuple {
    ($($name:ident $at:tt)*) => {
        #[allow(unused_variables, clippy::unused_unit, reason = "for the empty tuple")]
        impl<$($name: Lookup),*> Lookup for ($($name,)*) {
            type Key = ($($name::Key,)*);

            #[inline]
            fn feed<H: Hasher>(&self, hasher: &mut H) {
                $(self.$at.feed(hasher);)*
            }

            fn feed_key(key: &Self::Key, hasher: &mut dyn Hasher) {
                $($name::feed_key(&key.$at, hasher);)*
            }

            #[inline]
            fn matches(&self, key: &Self::Key) -> bool {
                true $(&& self.$at.matches(&key.$at))*
            }

            fn to_key(&self) -> Self::Key {
                ($(self.$at.to_key(),)*)
            }

            fn same(a: &Self::Key, b: &Self::Key) -> bool {
                true $(&& $name::same(&a.$at, &b.$at))*
            }
        }
    };
}
for_tuples!(lookup_tuple);
