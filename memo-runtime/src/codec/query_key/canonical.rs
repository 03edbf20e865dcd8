//! The canonical encoding: every part is a type tag, a length and a body. See `docs/formats.md`.

use std::hash::{DefaultHasher, Hasher};

use serde::Serialize;
use serde::ser::{self, Serializer};

use crate::codec::error::{CodecError, MAX_DEPTH};

/// Whether the order within a sequence counts.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Order {
    Kept,
    /// For comparing a value with its decoded copy, whose hash sets have another order.
    /// The result is a digest, good within this process only.
    Ignored,
}

pub(crate) fn encode(
    value: &(impl Serialize + ?Sized),
    order: Order,
) -> Result<Vec<u8>, CodecError> {
    let mut out = Vec::with_capacity(256);
    value.serialize(Encoder { out: &mut out, depth: 0, order })?;
    Ok(out)
}

struct Encoder<'a> {
    out: &'a mut Vec<u8>,
    depth: usize,
    order: Order,
}

/// A part that has other parts in its body.
struct Compound<'a> {
    encoder: Encoder<'a>,
    /// Where its body begins, and that of the variant around it.
    bodies: [Option<usize>; 2],
    members: Members,
}

enum Members {
    InOrder,
    /// Where each begins.
    Sorted(Vec<usize>),
    /// Each is replaced by its hash, and those are added, so that a large value takes no room.
    Summed {
        start: usize,
        sum: u64,
    },
}

type Done = Result<(), CodecError>;

impl<'a> Encoder<'a> {
    fn part(self, tag: u8, body: &[u8]) -> Done {
        self.out.push(tag);
        self.out.extend((body.len() as u64).to_be_bytes());
        self.out.extend(body);
        Ok(())
    }

    /// Encodes a number alike whatever its width, so that `usize` is the same on every platform.
    fn integer(self, negative: bool, magnitude: u128) -> Done {
        let skipped = magnitude.leading_zeros() as usize / 8;
        self.part(if negative { b'-' } else { b'+' }, &magnitude.to_be_bytes()[skipped..])
    }

    fn inner(&mut self) -> Result<Encoder<'_>, CodecError> {
        if self.depth == MAX_DEPTH {
            return Err(CodecError::too_deep());
        }
        Ok(Encoder { out: self.out, depth: self.depth + 1, order: self.order })
    }

    fn open(&mut self, tag: u8) -> Option<usize> {
        self.out.push(tag);
        self.out.extend([0; 8]);
        Some(self.out.len())
    }

    fn compound(mut self, variant: Option<&str>, tag: u8) -> Result<Compound<'a>, CodecError> {
        let outer = variant.and_then(|_| self.open(b'v'));
        variant.map(|name| self.inner()?.serialize_str(name)).transpose()?;
        let bodies = [self.open(tag), outer];
        let members = match (tag, self.order) {
            (b'm' | b'r', Order::Kept) => Members::Sorted(Vec::new()),
            (b'm' | b'r' | b'l', Order::Ignored) => {
                Members::Summed { start: self.out.len(), sum: 0 }
            }
            _ => Members::InOrder,
        };
        Ok(Compound { bodies, members, encoder: self })
    }

    fn wrapping(self, variant: Option<&str>, tag: u8, value: &(impl Serialize + ?Sized)) -> Done {
        let mut compound = self.compound(variant, tag)?;
        compound.member(None, value)?;
        compound.close()
    }
}

impl Compound<'_> {
    /// Marks the end of one member, and the beginning of any next.
    fn part_members(&mut self) {
        let out = &mut *self.encoder.out;
        match &mut self.members {
            Members::InOrder => {}
            Members::Sorted(starts) => starts.push(out.len()),
            Members::Summed { start, sum } => {
                let mut hasher = DefaultHasher::new();
                hasher.write(&out[*start..]);
                *sum = sum.wrapping_add(hasher.finish());
                out.truncate(*start);
            }
        }
    }

    fn member(&mut self, name: Option<&str>, value: &(impl Serialize + ?Sized)) -> Done {
        self.part_members();
        name.map(|name| self.encoder.inner()?.serialize_str(name)).transpose()?;
        value.serialize(self.encoder.inner()?)
    }

    fn close(mut self) -> Done {
        self.part_members();
        let out = self.encoder.out;
        match self.members {
            Members::Sorted(bounds) if bounds.len() > 2 => {
                let mut members: Vec<_> =
                    bounds.windows(2).map(|member| &out[member[0]..member[1]]).collect();
                members.sort_unstable();
                let sorted = members.concat();
                out[bounds[0]..].copy_from_slice(&sorted);
            }
            Members::Summed { sum, .. } => out.extend(sum.to_be_bytes()),
            _ => {}
        }
        for body in self.bodies.into_iter().flatten() {
            let length = (out.len() - body) as u64;
            out[body - 8..body].copy_from_slice(&length.to_be_bytes());
        }
        Ok(())
    }
}

macro_rules! integers {
    ($($signed:ident $signed_type:ty, $unsigned:ident $unsigned_type:ty;)*) => {$(
        fn $signed(self, value: $signed_type) -> Done {
            self.integer(value < 0, value.unsigned_abs().into())
        }

        fn $unsigned(self, value: $unsigned_type) -> Done {
            self.integer(false, value.into())
        }
    )*};
}

type Name = &'static str;
type Opened<'a> = Result<Compound<'a>, CodecError>;

impl<'a> Serializer for Encoder<'a> {
    type Ok = ();
    type Error = CodecError;
    type SerializeSeq = Compound<'a>;
    type SerializeTuple = Compound<'a>;
    type SerializeTupleStruct = Compound<'a>;
    type SerializeTupleVariant = Compound<'a>;
    type SerializeMap = Compound<'a>;
    type SerializeStruct = Compound<'a>;
    type SerializeStructVariant = Compound<'a>;

    integers! {
        serialize_i8 i8, serialize_u8 u8;
        serialize_i16 i16, serialize_u16 u16;
        serialize_i32 i32, serialize_u32 u32;
        serialize_i64 i64, serialize_u64 u64;
        serialize_i128 i128, serialize_u128 u128;
    }

    fn serialize_bool(self, value: bool) -> Done {
        self.part(b'b', &[value.into()])
    }

    fn serialize_f32(self, value: f32) -> Done {
        self.part(b'f', &value.to_be_bytes())
    }

    fn serialize_f64(self, value: f64) -> Done {
        self.part(b'f', &value.to_be_bytes())
    }

    fn serialize_char(self, value: char) -> Done {
        self.part(b'c', value.encode_utf8(&mut [0; 4]).as_bytes())
    }

    fn serialize_str(self, value: &str) -> Done {
        self.part(b's', value.as_bytes())
    }

    fn serialize_bytes(self, value: &[u8]) -> Done {
        self.part(b'y', value)
    }

    fn serialize_none(self) -> Done {
        self.part(b'n', &[])
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Done {
        self.wrapping(None, b'o', value)
    }

    fn serialize_unit(self) -> Done {
        self.part(b'u', &[])
    }

    fn serialize_unit_struct(self, _: Name) -> Done {
        self.serialize_unit()
    }

    fn serialize_unit_variant(self, _: Name, _: u32, variant: Name) -> Done {
        self.compound(Some(variant), b'u')?.close()
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(mut self, _: Name, value: &T) -> Done {
        value.serialize(self.inner()?)
    }

    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        _: Name,
        _: u32,
        variant: Name,
        value: &T,
    ) -> Done {
        self.wrapping(Some(variant), b't', value)
    }

    fn serialize_seq(self, _: Option<usize>) -> Opened<'a> {
        self.compound(None, b'l')
    }

    fn serialize_tuple(self, _: usize) -> Opened<'a> {
        self.compound(None, b't')
    }

    fn serialize_tuple_struct(self, _: Name, _: usize) -> Opened<'a> {
        self.compound(None, b't')
    }

    fn serialize_tuple_variant(self, _: Name, _: u32, variant: Name, _: usize) -> Opened<'a> {
        self.compound(Some(variant), b't')
    }

    fn serialize_map(self, _: Option<usize>) -> Opened<'a> {
        self.compound(None, b'm')
    }

    fn serialize_struct(self, _: Name, _: usize) -> Opened<'a> {
        self.compound(None, b'r')
    }

    fn serialize_struct_variant(self, _: Name, _: u32, variant: Name, _: usize) -> Opened<'a> {
        self.compound(Some(variant), b'r')
    }
}

macro_rules! compounds {
    ($($kind:ident::$method:ident($($name:ident)?);)*) => {$(
        impl ser::$kind for Compound<'_> {
            type Ok = ();
            type Error = CodecError;

            fn $method<T: Serialize + ?Sized>(&mut self, $($name: Name,)? value: &T) -> Done {
                self.member(None$(.or(Some($name)))?, value)
            }

            fn end(self) -> Done {
                self.close()
            }
        }
    )*};
}

compounds! {
    SerializeSeq::serialize_element();
    SerializeTuple::serialize_element();
    SerializeTupleStruct::serialize_field();
    SerializeTupleVariant::serialize_field();
    SerializeStruct::serialize_field(name);
    SerializeStructVariant::serialize_field(name);
}

impl ser::SerializeMap for Compound<'_> {
    type Ok = ();
    type Error = CodecError;

    fn serialize_key<T: Serialize + ?Sized>(&mut self, key: &T) -> Done {
        self.member(None, key)
    }

    fn serialize_value<T: Serialize + ?Sized>(&mut self, value: &T) -> Done {
        value.serialize(self.encoder.inner()?)
    }

    fn end(self) -> Done {
        self.close()
    }
}

impl ser::Error for CodecError {
    /// The message is dropped, as it may quote the value.
    fn custom<T: std::fmt::Display>(_: T) -> Self {
        Self::unserializable()
    }
}
