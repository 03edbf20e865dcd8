//! The options that mention the type of the key or of the value.
//!
//! A builder puts no bounds on those types until `build`, and only then can they be erased. Each
//! such option waits as a trait object, so that the code to erase it exists only where it is used.

use std::sync::Arc;
use std::time::Duration;

use crate::api::cache::options::Options;
use crate::types::outcome::Cacheable;
use crate::types::removal::RemovalCause;

pub(crate) trait TypedOption<K, V>: Send + Sync {
    /// Sets the option, in place of any earlier value.
    fn erase(self: Box<Self>, options: &mut Options)
    where
        K: Cacheable,
        V: Cacheable;
}

/// Declares an option that wraps what the user gave, if anything.
macro_rules! typed_option {
    ($name:ident [$($parameter:ident)?] where [$($bounds:tt)*] |$given:pat_param, $options:ident| $erase:expr) => {
        pub(crate) struct $name<$($parameter)?>($(pub(crate) $parameter)?);

        impl<K, V, $($parameter: Send + Sync + 'static)?> TypedOption<K, V> for $name<$($parameter)?>
        where
            $($bounds)*
        {
            fn erase(self: Box<Self>, $options: &mut Options)
            where
                K: Cacheable,
                V: Cacheable,
            {
                let $given = *self;
                $erase;
            }
        }
    };
}

typed_option! {
    TtlFrom [F] where [F: Fn(&V) -> Duration]
    |Self(ttl_from), options| options.ttl_from = Some(Arc::new(move |value| ttl_from(value.downcast())))
}

typed_option! {
    Weigher [F] where [F: Fn(&V) -> u64]
    |Self(weigh), options| {
        options.weighs_keys = false;
        options.weigher = Some(Box::new(move |_, value| weigh(value.downcast())));
    }
}

typed_option! {
    KeyWeigher [F] where [F: Fn(&K, &V) -> u64]
    |Self(weigh), options| {
        options.weighs_keys = true;
        options.weigher = Some(Box::new(move |key, value| {
            weigh(key.expect("its claims keep their keys").downcast(), value.downcast())
        }));
    }
}

typed_option! {
    Tags [F] where [F: Fn(&K) -> Vec<String>]
    |Self(tags), options| options.tags = Some(Box::new(move |key| tags(key.downcast())))
}

typed_option! {
    OnRemove [F] where [F: Fn(&K, &V, RemovalCause)]
    |Self(listener), options| options.on_remove = Some(Box::new(move |key, value, cause| {
        listener(key.downcast(), value.downcast(), cause);
    }))
}

#[cfg(feature = "store")]
typed_option! {
    StoreKeys [] where [K: serde::Serialize]
    |_, options| {
        options.store.key_of = Some(crate::store_tier::entries::coding::key_of::<K>);
        options.store.prove = crate::store_tier::entries::coding::prover::<K>();
    }
}

#[cfg(feature = "store")]
typed_option! {
    StoreCodec [C] where [C: crate::codec::interface::Codec<V>]
    |Self(codec), options| options.store.codec = Some(crate::codec::erased::erase(codec))
}

#[cfg(feature = "admin")]
typed_option! {
    Inspectable [] where [
        K: std::hash::Hash + Eq + serde::Serialize + serde::de::DeserializeOwned,
        V: serde::Serialize,
    ]
    |_, options| {
        use crate::engine::inspect::{read, serialized};
        let support = &mut options.support;
        support.identity = Some(crate::engine::state::type_support::Identity::plain::<K>());
        support.read_key = Some(read::<K>);
        support.show_key = Some(serialized::<K>);
        support.show_value = Some(serialized::<V>);
    }
}

typed_option! {
    TagsFrom [F] where [F: Fn(&V) -> Vec<String>]
    |Self(tags), options| options.tags_from = Some(Box::new(move |value| tags(value.downcast())))
}
