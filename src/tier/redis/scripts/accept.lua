-- Records that the backend accepted a token. See `accept` in prelude.lua.
-- KEYS: fleet, admitted, verified
-- ARGV: settings, the acceptance, and how many milliseconds to keep it
accept(server_state(), KEYS[2], KEYS[3], ARGV[2], tonumber(ARGV[3]))
