// The server writes this module from the list in `schemas/src/signals.rs`.

export const SIGNALS: { name: string; label: string; meaning: string }[];
