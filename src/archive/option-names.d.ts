/** The members of each exported options interface. scripts/option-names.js writes the module. */
export const OPTION_NAMES: Record<string, string[]>;
