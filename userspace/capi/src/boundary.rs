//! What every call goes through: it checks pointers, turns errors into a status, and stops panics.

use std::cell::RefCell;
use std::ffi::{CStr, CString, c_char};
use std::fmt::Display;
use std::panic::{AssertUnwindSafe, catch_unwind};

use fairlag_client::ClientError;

/// How a call ended. After a negative status, `fairlag_last_error` says why.
#[repr(i32)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FairlagStatus {
    /// It worked.
    Ok = 0,
    /// There is no notice, or no time, yet.
    Nothing = 1,
    /// An argument is null, out of range or malformed.
    BadArgument = -1,
    /// No relay's name could be found, or the system refused a socket or a thread.
    System = -2,
    /// Too many requests wait. Try again later.
    Backlog = -3,
    /// The library has a fault. Close the client.
    Panic = -4,
}

pub(crate) struct Failure(pub(crate) FairlagStatus, pub(crate) String);

impl Failure {
    pub(crate) fn argument(name: &str, problem: impl Display) -> Self {
        Self(FairlagStatus::BadArgument, format!("`{name}`: {problem}"))
    }

    pub(crate) fn null(name: &str) -> Self {
        Self::argument(name, "it is null")
    }
}

impl From<std::io::Error> for Failure {
    fn from(error: std::io::Error) -> Self {
        Self(FairlagStatus::System, error.to_string())
    }
}

impl From<ClientError> for Failure {
    fn from(error: ClientError) -> Self {
        match error {
            ClientError::Backlog => Self(FairlagStatus::Backlog, error.to_string()),
            _ => Self(FairlagStatus::BadArgument, error.to_string()),
        }
    }
}

thread_local! {
    static LAST_ERROR: RefCell<CString> = RefCell::default();
}

/// Runs the body of a call.
pub(crate) fn guard(body: impl FnOnce() -> Result<FairlagStatus, Failure>) -> FairlagStatus {
    let outcome = catch_unwind(AssertUnwindSafe(body)).unwrap_or_else(|cause| {
        let literal = cause.downcast_ref::<&str>().copied();
        let text = literal.or(cause.downcast_ref::<String>().map(String::as_str));
        let message = format!("a fault in fairlag: {}", text.unwrap_or("no message"));
        Err(Failure(FairlagStatus::Panic, message))
    });
    outcome.unwrap_or_else(|Failure(status, message)| {
        // This fails only while the thread is ending, when nobody can ask for the message.
        let _ = LAST_ERROR.try_with(|it| it.replace(CString::new(message).unwrap_or_default()));
        status
    })
}

/// Why this thread's last failed call failed, in UTF-8. It is never null, and is valid until another
/// call fails on this thread.
#[unsafe(no_mangle)]
pub extern "C" fn fairlag_last_error() -> *const c_char {
    let message = LAST_ERROR.try_with(|it| it.borrow().as_ptr());
    message.unwrap_or(c"".as_ptr())
}

/// Reads a string argument that may be null.
///
/// # Safety
///
/// `pointer` must be null, or point to a string that ends with a zero and lasts for `'a`.
pub(crate) unsafe fn text<'a>(
    pointer: *const c_char,
    name: &str,
) -> Result<Option<&'a str>, Failure> {
    if pointer.is_null() {
        return Ok(None);
    }
    // SAFETY: the caller promises a string.
    let text = unsafe { CStr::from_ptr(pointer) }.to_str();
    text.map(Some)
        .map_err(|_| Failure::argument(name, "it is not UTF-8"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn panic_becomes_a_status_and_a_message() {
        assert_eq!(guard(|| panic!("it broke")), FairlagStatus::Panic);
        // SAFETY: the message is a string, and no call fails while it is read.
        let message = unsafe { CStr::from_ptr(fairlag_last_error()) };
        assert_eq!(message, c"a fault in fairlag: it broke");
    }
}
