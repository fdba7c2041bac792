//! The page of `culvert ui`, in Chromium.
