//! A node as a lenient serde `Deserializer`.

use mesh_proto::settings::text;
use serde::de::value::{MapAccessDeserializer, SeqDeserializer};
use serde::de::{DeserializeSeed, Deserializer, IntoDeserializer, MapAccess, SeqAccess, Visitor};

use crate::{Fault, Node, Value};

type Names = &'static [&'static str];

macro_rules! whole_numbers {
    ($($method:ident, $visit:ident: $type:ty;)*) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Fault> {
            let value = text::whole(self.text()?)?;
            let (min, max) = (<$type>::MIN, <$type>::MAX);
            visitor.$visit(value.try_into().map_err(|_| format!("{value} is outside {min} to {max}"))?)
        }
    )*};
}

macro_rules! same_as {
    ($target:ident: $($method:ident($($unused:ty),*)),*) => {$(
        fn $method<V: Visitor<'de>>(self, $(_: $unused,)* visitor: V) -> Result<V::Value, Fault> {
            self.$target(visitor)
        }
    )*};
}

impl<'de> Deserializer<'de> for &Node {
    type Error = Fault;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Fault> {
        match &self.value {
            Value::Empty => visitor.visit_unit(),
            Value::Flag(flag) => visitor.visit_bool(*flag),
            Value::Number(digits) => match (digits.parse(), digits.parse(), digits.parse()) {
                (Ok(value), _, _) => visitor.visit_u64(value),
                (_, Ok(value), _) => visitor.visit_i64(value),
                (_, _, Ok(value)) => visitor.visit_f64(value),
                _ => visitor.visit_str(digits),
            },
            Value::Text(_) => self.deserialize_str(visitor),
            Value::List(_) => self.deserialize_seq(visitor),
            Value::Map(_) => self.deserialize_map(visitor),
        }
    }

    whole_numbers! {
        deserialize_u8, visit_u8: u8; deserialize_u16, visit_u16: u16;
        deserialize_u32, visit_u32: u32; deserialize_u64, visit_u64: u64;
        deserialize_i8, visit_i8: i8; deserialize_i16, visit_i16: i16;
        deserialize_i32, visit_i32: i32; deserialize_i64, visit_i64: i64;
    }

    same_as!(deserialize_f64: deserialize_f32());
    same_as!(deserialize_str: deserialize_string(), deserialize_char(), deserialize_identifier());
    same_as!(deserialize_any: deserialize_bytes(), deserialize_byte_buf(), deserialize_unit());
    same_as!(deserialize_any: deserialize_unit_struct(&'static str));
    same_as!(deserialize_seq: deserialize_tuple_struct(&'static str, usize));

    fn deserialize_bool<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Fault> {
        visitor.visit_bool(text::flag(self.text()?)?)
    }

    fn deserialize_f64<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Fault> {
        visitor.visit_f64(text::number(self.text()?)?)
    }

    fn deserialize_str<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Fault> {
        visitor.visit_str(self.text()?)
    }

    fn deserialize_ignored_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Fault> {
        visitor.visit_unit()
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Fault> {
        if self.value == Value::Empty { visitor.visit_none() } else { visitor.visit_some(self) }
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Fault> {
        visitor.visit_seq(Items(self.items().iter()))
    }

    fn deserialize_tuple<V: Visitor<'de>>(self, len: usize, visitor: V) -> Result<V::Value, Fault> {
        match self.items().len() {
            found if found == len => self.deserialize_seq(visitor),
            found => Err(self.fault(format!("expected {len} values, found {found}"))),
        }
    }

    fn deserialize_map<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Fault> {
        visitor.visit_map(Entries::new(self.entries()?, &[]))
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        name: &'static str,
        visitor: V,
    ) -> Result<V::Value, Fault> {
        if name == "Bitrate" {
            let kbit = text::bitrate(self.text()?)?.0;
            return visitor.visit_newtype_struct(kbit.into_deserializer());
        }
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        name: &'static str,
        fields: Names,
        visitor: V,
    ) -> Result<V::Value, Fault> {
        if name == "Duration" {
            let span = text::duration(self.text()?)?;
            let parts = [span.as_secs(), span.subsec_nanos().into()];
            return visitor.visit_seq(SeqDeserializer::new(parts.into_iter()));
        }
        visitor.visit_map(Entries::new(self.entries()?, fields))
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: &'static str,
        variants: Names,
        visitor: V,
    ) -> Result<V::Value, Fault> {
        match &self.value {
            Value::Map(entries) if entries.len() == 1 => {
                let key = &entries[0].0;
                text::choice(key.text()?, variants).map_err(|cause| key.fault(cause))?;
                visitor.visit_enum(MapAccessDeserializer::new(Entries::new(entries, variants)))
            }
            _ => {
                let variant = variants[text::choice(self.text()?, variants)?];
                visitor.visit_enum(variant.into_deserializer())
            }
        }
    }
}

struct Items<'a>(std::slice::Iter<'a, Node>);

impl<'de> SeqAccess<'de> for Items<'_> {
    type Error = Fault;

    fn next_element_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, Fault> {
        let read = |item: &Node| seed.deserialize(item).map_err(|fault| fault.at(item.place));
        self.0.next().map(read).transpose()
    }
}

struct Entries<'a> {
    /// The first is the one being read.
    rest: &'a [(Node, Node)],
    /// The spellings to which keys are corrected.
    known: Names,
}

impl<'a> Entries<'a> {
    fn new(rest: &'a [(Node, Node)], known: Names) -> Self {
        Self { rest, known }
    }
}

impl<'de> MapAccess<'de> for Entries<'_> {
    type Error = Fault;

    fn next_key_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, Fault> {
        let Some((key, _)) = self.rest.first() else { return Ok(None) };
        let written = key.text()?;
        let read = match self.known.iter().find(|name| text::same_word(name, written)) {
            Some(name) => seed.deserialize(name.into_deserializer()),
            None => seed.deserialize(key),
        };
        read.map(Some).map_err(|fault| fault.at(key.place))
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value, Fault> {
        let (key, value) = self.rest.split_off_first().expect("serde reads a key before its value");
        let key = key.text()?;
        seed.deserialize(value).map_err(|fault| fault.at(value.place).under(key))
    }
}
