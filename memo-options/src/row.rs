//! What a table says of one option.

/// One option of an attribute.
#[derive(Debug)]
pub struct Row {
    /// Its name, which is also that of its builder's method and of its field in the settings.
    pub name: &'static str,
    /// A value for it, as source code. A flag may have none.
    pub example: Option<&'static str>,
    /// What it takes.
    pub kind: Kind,
    /// Where the attribute passes it.
    pub route: Route,
    /// What it asks of its value, of other options and of the function.
    pub rules: &'static [Rule],
}

/// What an option takes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    /// `name`, or `name = true` or `false`.
    Flag,
    /// A flag that is on by default. For a [`Rule`] it is set when it is `false`.
    Switch,
    /// A duration.
    Duration,
    /// A duration, or `"forever"`.
    Window,
    /// A share of the lifetime.
    Share,
    /// A whole number.
    Count,
    /// A whole number, or `"unbounded"` for `u64::MAX`.
    Capacity,
    /// An expression, of which the settings know only that it is there.
    Code,
    /// Either a flag or that.
    FlagOrCode,
    /// `name(a, b)`
    Names,
}

/// Where the attribute passes an option.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Route {
    /// To the builder's method.
    Builder,
    /// The same, for a method that exists only with the feature `store`.
    Stored,
    /// To the call that attaches the store.
    Attach,
    /// To the runtime's hidden function of its name, which adds it to the rules for errors.
    Errors,
    /// In two halves: `name` takes the builder and the value, and `name_error` the rules for errors.
    Halves,
    /// To no builder. It shapes the code of each call, so it may use the arguments and go with `cache`.
    Call,
}

/// What an option asks for. Each text goes on from the option's name.
#[derive(Debug, Clone, Copy)]
pub enum Rule {
    /// Its value is not zero. The text says what to do instead.
    NotZero(&'static str),
    /// One of these options is set too.
    Needs(&'static [&'static str], &'static str),
    /// This option is not set.
    Excludes(&'static str, &'static str),
    /// Its value is no literal, but what the text says. A closure has one of these numbers of arguments.
    Takes(&'static [usize], &'static str),
    /// The function returns a `Result`.
    Fallible,
    /// The function is async, for this reason.
    Async(&'static str),
}

impl Row {
    /// The option as the attribute takes it, like `ttl = "5m"`.
    pub fn written(&self) -> String {
        let equals = if self.kind == Kind::Names { "" } else { " = " };
        self.example.map_or(self.name.to_owned(), |value| format!("{}{equals}{value}", self.name))
    }
}

/// Makes a list of [`Row`]s, each of them from `name = example => Kind, Route, Rule, Rule;`.
macro_rules! rows {
    (@Code $source:expr) => { $source };
    (@FlagOrCode $source:expr) => { $source };
    (@Names $source:expr) => { $source };
    (@$kind:ident $literal:expr) => { stringify!($literal) };
    ($($(#[$doc:meta])* $name:ident $(= $example:expr)? => $kind:ident, $route:ident $(, $rule:expr)*;)*) => {{
        #[allow(unused_imports, reason = "a table may have no rules")]
        use $crate::row::Rule::*;
        &[$($crate::row::Row {
            name: stringify!($name),
            example: [$($crate::row::rows!(@$kind $example))?].first().copied(),
            kind: $crate::row::Kind::$kind,
            route: $crate::row::Route::$route,
            rules: &[$($rule),*],
        }),*]
    }};
}
pub(crate) use rows;
