//! What a key would feed to a hasher if it derived `Hash`, worked out from what it serializes.
//!
//! If that is what the key does feed, then serde has left out nothing that `Hash` sees. A wrong
//! forecast is safe: it only gives the key's entries a fingerprint that they do not need.

use std::hash::{Hash, Hasher};

use serde::Serialize;
use serde::ser::{self, Serializer};

use crate::codec::error::CodecError;
use crate::codec::query_key::hash_input::HashInput;

/// Some types, such as a UUID, serialize as text and hash as their compact form.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Form {
    Text,
    Compact,
    /// The same, for a type that hashes its bytes without their number.
    CompactWithoutLengths,
}

pub(super) struct Forecast {
    pub(super) input: HashInput,
    /// Whether it used only what the store key has too. That lacks a variant's number and a map's order.
    pub(super) follows_from_store_key: bool,
    form: Form,
}

/// The key must have been given a store key, which limits its depth.
pub(super) fn forecast(key: &impl Serialize, form: Form) -> Option<Forecast> {
    let mut forecast = Forecast { input: HashInput::default(), follows_from_store_key: true, form };
    key.serialize(&mut forecast).ok().map(|()| forecast)
}

type Done = Result<(), CodecError>;
type Opened<'a> = Result<&'a mut Forecast, CodecError>;
type Name = &'static str;

impl Forecast {
    fn feed(&mut self, value: impl Hash) -> Opened<'_> {
        value.hash(&mut self.input);
        Ok(self)
    }

    fn variant(&mut self, index: u32) -> Opened<'_> {
        self.follows_from_store_key = false;
        self.feed(index as isize)
    }
}

macro_rules! leaves {
    ($($method:ident($type:ty) $(.$convert:ident())?;)*) => {$(
        fn $method(self, value: $type) -> Done {
            self.feed(value$(.$convert())?).map(drop)
        }
    )*};
}

impl<'a> Serializer for &'a mut Forecast {
    type Ok = ();
    type Error = CodecError;
    type SerializeSeq = Self;
    type SerializeTuple = Self;
    type SerializeTupleStruct = Self;
    type SerializeTupleVariant = Self;
    type SerializeMap = Self;
    type SerializeStruct = Self;
    type SerializeStructVariant = Self;

    leaves! {
        serialize_bool(bool); serialize_char(char); serialize_str(&str);
        serialize_f32(f32).to_bits(); serialize_f64(f64).to_bits();
        serialize_i8(i8); serialize_i16(i16); serialize_i32(i32); serialize_i64(i64); serialize_i128(i128);
        serialize_u8(u8); serialize_u16(u16); serialize_u32(u32); serialize_u64(u64); serialize_u128(u128);
    }

    fn is_human_readable(&self) -> bool {
        self.form == Form::Text
    }

    fn serialize_bytes(self, value: &[u8]) -> Done {
        match self.form {
            Form::CompactWithoutLengths => self.input.write(value),
            Form::Text | Form::Compact => value.hash(&mut self.input),
        }
        Ok(())
    }

    fn serialize_none(self) -> Done {
        self.feed(None::<()>).map(drop)
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Done {
        value.serialize(self.feed(Some(()))?)
    }

    fn serialize_unit(self) -> Done {
        Ok(())
    }

    fn serialize_unit_struct(self, _: Name) -> Done {
        Ok(())
    }

    fn serialize_unit_variant(self, _: Name, index: u32, _: Name) -> Done {
        self.variant(index).map(drop)
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(self, _: Name, value: &T) -> Done {
        value.serialize(self)
    }

    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        _: Name,
        index: u32,
        _: Name,
        value: &T,
    ) -> Done {
        value.serialize(self.variant(index)?)
    }

    fn serialize_seq(self, length: Option<usize>) -> Opened<'a> {
        self.feed(length.ok_or_else(CodecError::unserializable)?)
    }

    fn serialize_tuple(self, _: usize) -> Opened<'a> {
        Ok(self)
    }

    fn serialize_tuple_struct(self, _: Name, _: usize) -> Opened<'a> {
        Ok(self)
    }

    fn serialize_tuple_variant(self, _: Name, index: u32, _: Name, _: usize) -> Opened<'a> {
        self.variant(index)
    }

    fn serialize_map(self, length: Option<usize>) -> Opened<'a> {
        self.follows_from_store_key = false;
        self.serialize_seq(length)
    }

    fn serialize_struct(self, _: Name, _: usize) -> Opened<'a> {
        Ok(self)
    }

    fn serialize_struct_variant(self, _: Name, index: u32, _: Name, _: usize) -> Opened<'a> {
        self.variant(index)
    }
}

macro_rules! compounds {
    ($($kind:ident: $($method:ident($($name:ty)?))*;)*) => {$(
        impl ser::$kind for &mut Forecast {
            type Ok = ();
            type Error = CodecError;

            $(fn $method<T: Serialize + ?Sized>(&mut self, $(_: $name,)? value: &T) -> Done {
                value.serialize(&mut **self)
            })*

            fn end(self) -> Done {
                Ok(())
            }
        }
    )*};
}

compounds! {
    SerializeSeq: serialize_element();
    SerializeTuple: serialize_element();
    SerializeTupleStruct: serialize_field();
    SerializeTupleVariant: serialize_field();
    SerializeMap: serialize_key() serialize_value();
    SerializeStruct: serialize_field(Name);
    SerializeStructVariant: serialize_field(Name);
}
