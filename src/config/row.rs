//! What a row of the table is, and the macro that makes `Settings` from the rows.

use super::derived::Formula;
use super::directive::Word;
use super::file::split_words;
use super::kind::{Kind, Shape};
use super::table::{Settings, TABLE};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Change {
    /// CONFIG SET may change it.
    Live,
    Restart,
}

pub struct Row {
    pub name: &'static str,
    pub aliases: &'static [&'static str],
    pub default: &'static str,
    pub help: &'static str,
    pub change: Change,
    pub shape: Shape,
    pub form: fn() -> String,
    pub update: fn(&mut Settings, &[Word], bool) -> Result<(), String>,
    pub formula: fn(&[Word]) -> Option<Formula>,
    pub derive: fn(&mut Settings, Formula),
    pub show: fn(&Settings) -> String,
}

impl Row {
    pub fn find(name: &str) -> Option<&'static Self> {
        TABLE.iter().find(|row| row.names().any(|known| known == name))
    }

    pub fn names(&self) -> impl Iterator<Item = &'static str> + use<> {
        std::iter::once(self.name).chain(self.aliases.iter().copied())
    }

    /// The words of a value that came as one string: a default, variable, flag or CONFIG SET.
    pub fn words(&self, value: &[u8]) -> Result<Vec<Word>, String> {
        Ok(words_of(self.shape, value)?)
    }

    /// `repeated` says that the same source has set this before.
    pub fn set(
        &self,
        settings: &mut Settings,
        words: &[Word],
        repeated: bool,
    ) -> Result<(), String> {
        (self.update)(settings, words, repeated)?;
        self.record_formula(settings, words);
        Ok(())
    }

    pub fn record_formula(&self, settings: &mut Settings, words: &[Word]) {
        match (self.formula)(words) {
            Some(formula) => settings.basis.formulas.insert(self.name, formula),
            None => settings.basis.formulas.remove(self.name),
        };
    }
}

fn words_of(shape: Shape, value: &[u8]) -> Result<Vec<Word>, &'static str> {
    if shape == Shape::List { split_words(value) } else { Ok(vec![value.to_vec()]) }
}

/// Each row reads `/// help`, then `"name" | "alias" => field: Type = "default", kind, change;`.
macro_rules! settings {
    ($(
        $(#[doc = $help:literal])+
        $name:literal $(| $alias:literal)* => $field:ident: $type:ty
            = $default:literal, $kind:expr, $change:ident;
    )+) => {
        /// Every setting, resolved: no `auto` is left.
        #[derive(Clone, Debug)]
        pub struct Settings {
            $($(#[doc = $help])+ pub $field: $type,)+
            /// The CPUs that quota, affinity and `server-cpulist` allow.
            pub cpus: usize,
            pub basis: Basis,
        }

        pub static TABLE: &[Row] = &[$(Row {
            name: $name,
            aliases: &[$($alias),*],
            default: $default,
            help: concat!($($help),+).trim_ascii(),
            change: Change::$change,
            shape: shape::<$type, _>(&$kind),
            form: || Kind::<$type>::form(&$kind),
            update: |settings, words, repeated| $kind.update(&mut settings.$field, words, repeated),
            formula: |words| Kind::<$type>::formula(&$kind, words),
            derive: |settings, formula| {
                if let Some(value) = $kind.evaluate(formula, settings) {
                    settings.$field = value;
                }
            },
            show: |settings| $kind.show(&settings.$field),
        }),+];

        /// The defaults on a machine with one CPU and no memory limit.
        impl Default for Settings {
            fn default() -> Self {
                let mut settings = Self {
                    $($field: default_value(&$kind, $default),)+
                    cpus: 1,
                    basis: Basis::default(),
                };
                for row in TABLE {
                    row.record_formula(&mut settings, &[row.default.into()]);
                }
                settings.derive();
                settings
            }
        }
    };
}

pub(super) use settings;

pub const fn shape<T, K: Kind<T>>(_: &K) -> Shape {
    K::SHAPE
}

pub fn default_value<T, K: Kind<T>>(kind: &K, text: &str) -> T {
    let words = words_of(K::SHAPE, text.as_bytes()).map_err(String::from);
    words.and_then(|words| kind.parse(&words)).expect("the table's defaults are valid")
}
