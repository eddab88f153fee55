-- Lists the commands that the sidecar needs and this account may not run, separated by commas. The
-- list commands are needed only for semantic matching, so `with_lists` says whether to check them.
local function denied(key, with_lists)
  local needed, names = {
    { 'EVAL', '', '1', key }, { 'EVALSHA', '', '1', key }, { 'INFO' }, { 'TIME' }, { 'DEL', key },
    { 'GET', key }, { 'SET', key, '' }, { 'PTTL', key }, { 'PEXPIRE', key, '1' },
    { 'PEXPIREAT', key, '1' }, { 'HGET', key, '' }, { 'HMGET', key, '' }, { 'HGETALL', key },
    { 'HSET', key, '', '' }, { 'HDEL', key, '' },
  }, {}
  local lists = { { 'LPUSH', key, '' }, { 'LREM', key, '0', '' }, { 'LTRIM', key, '0', '0' }, { 'LRANGE', key, '0', '0' } }
  for _, command in ipairs(with_lists and lists or {}) do needed[#needed + 1] = command end
  for _, command in ipairs(needed) do
    -- The check raises an error for a command that `rename-command` has removed.
    local known, allowed = pcall(redis.acl_check_cmd, unpack(command))
    if not (known and allowed) then names[#names + 1] = command[1] end
  end
  return table.concat(names, ', ')
end

