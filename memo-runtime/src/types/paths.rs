//! Reads the paths that `std::any::type_name` gives.

/// The path of the function that a closure is in, with another last name if one is given.
pub(crate) fn function_path(closure: &str, rename: Option<&str>) -> String {
    let path = closure.trim_end_matches("::{{closure}}");
    let Some(name) = rename else { return path.to_owned() };
    let (mut depth, mut end) = (0, path.len());
    for (at, character) in path.char_indices().rev() {
        match character {
            _ if path[..at].ends_with('\'') && path[at..].starts_with(&format!("{character}'")) => {
            }
            '>' if !path[..at].ends_with('-') => depth += 1,
            '<' => (depth, end) = (depth - 1, at),
            ':' if depth == 0 => return format!("{}{name}{}", &path[..=at], &path[end..]),
            _ => {}
        }
    }
    path.to_owned()
}

/// The type arguments in a function's path, and a trait method's type and trait.
pub(crate) fn type_arguments(path: &str) -> String {
    let mut arguments = String::new();
    let mut depth = 0usize;
    for (at, character) in path.char_indices() {
        let follows = |test: fn(char) -> bool| path[..at].ends_with(test);
        depth += usize::from(
            character == '<'
                && (depth > 0
                    || at == 0
                    || is_trait_impl(&path[at..])
                    || follows(|c| c.is_alphanumeric() || c == '_')),
        );
        arguments.extend((depth > 0).then_some(character));
        depth = depth.saturating_sub(usize::from(character == '>' && !follows(|c| c == '-')));
    }
    arguments
}

/// Whether a path goes on with `<impl Trait for Type>`, as one does outside both their modules.
fn is_trait_impl(path: &str) -> bool {
    path.starts_with("<impl ") && path.contains(" for ")
}
