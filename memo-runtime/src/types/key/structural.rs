//! Keys built from the standard types, which may hold floats and references at any depth.

use std::borrow::Cow;
use std::hash::{Hash, Hasher};
use std::path::{Path, PathBuf};

use crate::types::key::{AsHash, Lookup, both, for_tuples};

/// [`Lookup`], for a type itself and not a wrapper around a reference to it.
pub trait Structural {
    type Key: Structural + Clone + Send + Sync + 'static;

    fn feed<H: Hasher>(&self, hasher: &mut H);
    fn matches(&self, key: &Self::Key) -> bool;
    fn to_key(&self) -> Self::Key;
    fn same(a: &Self::Key, b: &Self::Key) -> bool;

    /// As `Hash::hash_slice`, which integers override.
    fn feed_all<H: Hasher>(items: &[Self], hasher: &mut H)
    where
        Self: Sized,
    {
        Self::feed_each(items.iter(), hasher);
    }

    /// [`Structural::feed_all`] for items that do not lie side by side, with the same result.
    fn feed_each<'a, H: Hasher>(items: impl Iterator<Item = &'a Self>, hasher: &mut H)
    where
        Self: 'a,
    {
        items.for_each(|item| item.feed(hasher));
    }
}

pub struct ByStructure<'a, T: ?Sized>(pub(crate) &'a T);

impl<T: ?Sized + Structural> Lookup for ByStructure<'_, T> {
    type Key = T::Key;

    #[inline]
    fn feed<H: Hasher>(&self, hasher: &mut H) {
        self.0.feed(hasher);
    }

    fn feed_key(key: &T::Key, mut hasher: &mut dyn Hasher) {
        key.feed(&mut hasher);
    }

    #[inline]
    fn matches(&self, key: &T::Key) -> bool {
        self.0.matches(key)
    }

    fn to_key(&self) -> T::Key {
        self.0.to_key()
    }

    fn same(a: &T::Key, b: &T::Key) -> bool {
        T::same(a, b)
    }
}

/// A type whose own `Hash` and `Eq` will do.
macro_rules! plain {
    ($type:ty => $key:ty $(, $more:item)*) => {
        impl Structural for $type {
            type Key = $key;

            #[inline]
            fn feed<H: Hasher>(&self, hasher: &mut H) {
                self.hash(hasher);
            }

            #[inline]
            fn matches(&self, key: &$key) -> bool {
                self == key
            }

            #[inline]
            fn to_key(&self) -> $key {
                self.to_owned()
            }

            #[inline]
            fn same(a: &$key, b: &$key) -> bool {
                a == b
            }

            $($more)*
        }
    };
    ($($type:ty)*) => {$(
        plain!($type => $type, fn feed_all<H: Hasher>(items: &[Self], hasher: &mut H) {
            Self::hash_slice(items, hasher);
        }, fn feed_each<'a, H: Hasher>(items: impl Iterator<Item = &'a Self>, hasher: &mut H) {
            Self::feed_all(&items.copied().collect::<Vec<_>>(), hasher);
        });
    )*};
}
plain!(str => String);
plain!(Path => PathBuf);
plain!(String => String);
plain!(PathBuf => PathBuf);
plain!(bool char u8 u16 u32 u64 u128 usize i8 i16 i32 i64 i128 isize);

macro_rules! float {
    ($($type:ty)*) => {$(
        impl Structural for $type {
            type Key = $type;

            #[inline]
            fn feed<H: Hasher>(&self, hasher: &mut H) {
                self.to_bits().hash(hasher);
            }

            #[inline]
            fn matches(&self, key: &$type) -> bool {
                Self::same(self, key)
            }

            fn to_key(&self) -> $type {
                *self
            }

            #[inline]
            fn same(a: &$type, b: &$type) -> bool {
                a.to_bits() == b.to_bits()
            }
        }
    )*};
}
float!(f32 f64);

/// A type that is the key of what it dereferences to.
macro_rules! deref {
    ([$($generics:tt)*] $type:ty => $target:ty) => {
        impl<$($generics)*> Structural for $type {
            type Key = <$target as Structural>::Key;

            #[inline]
            fn feed<H: Hasher>(&self, hasher: &mut H) {
                <$target>::feed(self, hasher);
            }

            #[inline]
            fn matches(&self, key: &Self::Key) -> bool {
                <$target as Structural>::matches(self, key)
            }

            fn to_key(&self) -> Self::Key {
                <$target>::to_key(self)
            }

            fn same(a: &Self::Key, b: &Self::Key) -> bool {
                <$target>::same(a, b)
            }

            fn feed_each<'a, H: Hasher>(items: impl Iterator<Item = &'a Self>, hasher: &mut H)
            where
                Self: 'a,
            {
                <$target>::feed_each(items.map(|item| &**item), hasher);
            }
        }
    };
}
deref!([T: ?Sized + Structural] &T => T);
deref!([T: ?Sized + Structural + ToOwned] Cow<'_, T> => T);
deref!([T: Structural] Vec<T> => [T]);

impl<T: Structural> Structural for [T] {
    type Key = Vec<T::Key>;

    #[inline]
    fn feed<H: Hasher>(&self, hasher: &mut H) {
        hasher.write_usize(self.len());
        T::feed_all(self, hasher);
    }

    #[inline]
    fn matches(&self, key: &Self::Key) -> bool {
        pairwise(self, key, T::matches)
    }

    fn to_key(&self) -> Self::Key {
        self.iter().map(T::to_key).collect()
    }

    fn same(a: &Self::Key, b: &Self::Key) -> bool {
        pairwise(a, b, T::same)
    }
}

impl<T: Structural, const N: usize> Structural for [T; N] {
    type Key = [T::Key; N];

    #[inline]
    fn feed<H: Hasher>(&self, hasher: &mut H) {
        self.as_slice().feed(hasher);
    }

    #[inline]
    fn matches(&self, key: &Self::Key) -> bool {
        pairwise(self, key, T::matches)
    }

    fn to_key(&self) -> Self::Key {
        self.each_ref().map(T::to_key)
    }

    fn same(a: &Self::Key, b: &Self::Key) -> bool {
        pairwise(a, b, T::same)
    }
}

/// Compares in runs with no branch inside, which the compiler can vectorise.
#[inline]
fn pairwise<A, B>(a: &[A], b: &[B], equal: impl Fn(&A, &B) -> bool) -> bool {
    let run = |(a, b): (&[A], &[B])| a.iter().zip(b).fold(true, |all, (a, b)| all & equal(a, b));
    a.len() == b.len() && a.chunks(64).zip(b.chunks(64)).all(run)
}

impl<T: Structural> Structural for Option<T> {
    type Key = Option<T::Key>;

    #[inline]
    fn feed<H: Hasher>(&self, hasher: &mut H) {
        AsHash(&self.as_ref().map(ByStructure)).hash(hasher);
    }

    #[inline]
    fn matches(&self, key: &Self::Key) -> bool {
        both(self.as_ref(), key.as_ref(), T::matches)
    }

    fn to_key(&self) -> Self::Key {
        self.as_ref().map(T::to_key)
    }

    fn same(a: &Self::Key, b: &Self::Key) -> bool {
        both(a.as_ref(), b.as_ref(), T::same)
    }
}

macro_rules! structural_tuple {
    ($($name:ident $at:tt)*) => {
        impl<$($name: Structural),*> Structural for ($($name,)*) {
            type Key = ($($name::Key,)*);

            #[inline]
            fn feed<H: Hasher>(&self, hasher: &mut H) {
                ($(ByStructure(&self.$at),)*).feed(hasher);
            }

            #[inline]
            fn matches(&self, key: &Self::Key) -> bool {
                ($(ByStructure(&self.$at),)*).matches(key)
            }

            fn to_key(&self) -> Self::Key {
                ($(ByStructure(&self.$at),)*).to_key()
            }

            fn same(a: &Self::Key, b: &Self::Key) -> bool {
                <($(ByStructure<'_, $name>,)*)>::same(a, b)
            }
        }
    };
}

/// The empty tuple is left to its own `Hash`.
macro_rules! unless_empty {
    () => {};
    ($($parts:tt)+) => { structural_tuple!($($parts)+); };
}
for_tuples!(unless_empty);
