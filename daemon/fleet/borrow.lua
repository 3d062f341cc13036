-- Lends the tokens of one key. `now` is set above. Times are in microseconds; borrow_call.cpp has the names.
local key, call = KEYS[1], cjson.decode(ARGV[1])
local capacity, period, interval, needed = call.capacity, call.period, call.interval, call.needed
local extra, margin, greedy, life = call.extra or 0, call.margin or 0, call.greedy, call.life or 0
local count_denied, denials, denied_at = call.count_denied, call.denials or 0, now - (call.denials_age or 0)
local repayments, spendings, debits = call.repayments or {}, call.spendings or {}, call.debits or {}
local ceiling, levels, waits = call.ceiling or capacity, call.levels or {}, {}
local adds = needed + extra + denials + #debits > 0
local changes = adds or #repayments + #spendings > 0

-- Nobody waits for this call any more, or it names a window that is not the present one.
if now > call.deadline or (call.window_start and (now < call.window_start or now >= call.window_end)) then
  return {now}
end

local function whole(number) return string.format('%.0f', number) end
local function milliseconds(duration) return whole(math.ceil(duration / 1000) + 1) end
local function keep_for(duration) redis.call('PEXPIRE', key, milliseconds(duration)) end

local function is_full()
  local keys = adds and call.most_keys and redis.pcall('DBSIZE')
  return type(keys) == 'number' and keys >= call.most_keys
end

-- A Redis that is out of memory lets a script go on once it has written, and PEXPIRE needs no memory. So a
-- key that exists goes on counting.
local function store(value, duration, exists)
  if exists then keep_for(duration) end
  redis.call('SET', key, value, 'PX', milliseconds(duration))
end

-- Loans shrink with the budget, so that tokens idle on one gateway do not refuse a request on another.
-- Also gives the number of refusals to count.
local function share(used)
  local available = math.max(0, capacity - used)
  local tokens = math.min(needed, available)
  if call.needs then
    tokens = 0
    for _, need in ipairs(call.needs) do
      if used + tokens <= need.level then tokens = tokens + need.amount end
    end
  end
  local spare = tokens == needed and math.max(0, available - tokens) or 0
  local ahead = math.min(extra, math.floor(spare / 8)) + math.min(margin, math.floor(spare / 64))
  if greedy then ahead = math.min(extra + margin, spare) end
  return tokens + ahead, count_denied and needed - tokens or 0
end

-- The least that a bucket has owed since each moment, as in low_marks.cpp. They follow its other numbers.
local marks = {}

local function note_mark(time, owed)
  if not call.settles_later or (#marks > 0 and marks[#marks].time >= time) then return end
  while #marks > 0 and marks[#marks].owed >= owed do table.remove(marks) end
  table.insert(marks, {time = time, owed = owed})
  if #marks <= 16 then return end
  local function gap(i) return marks[i + 1].owed - marks[i - 1].owed end
  local least = 2
  for i = 3, #marks - 1 do
    if gap(i) < gap(least) then least = i end
  end
  table.remove(marks, least)
end

local function refundable(charged_at, count)
  local first = 1
  while marks[first] and marks[first].time <= charged_at do first = first + 1 end
  if not marks[first] then return count end
  count = math.min(count, marks[first].owed)
  for i = first, #marks do marks[i].owed = marks[i].owed - count end
  for i = first - 1, 1, -1 do
    if marks[i].owed >= marks[i + 1].owed then table.remove(marks, i) end
  end
  return count
end

local function token_bucket()
  local owed, at, near_full_at, excess, last_capacity = 0, now, 0, 0, ceiling
  local stored = redis.call('GET', key)
  if not stored and is_full() then return end
  if stored then owed, at, near_full_at, excess, last_capacity = struct.unpack('<ddddd', stored) end
  for offset = 41, stored and call.settles_later and #stored or 0, 16 do
    local time, low = struct.unpack('<dd', stored, offset)
    if time <= now then table.insert(marks, {time = time, owed = low}) end
  end
  -- Debt above a lowered burst is set aside, not forgiven: a gateway on the older policy still sees it.
  if ceiling > last_capacity then owed, excess = owed + excess, 0 end
  if ceiling < last_capacity and owed > ceiling then owed, excess = ceiling, excess + owed - ceiling end

  at = math.min(at, now) -- The clock may have been set back.
  local function refill(time)
    owed = owed - math.max(0, time - at) / interval
    if owed < 0 then owed, excess = 0, math.max(0, excess + owed) end
    at = math.max(at, time)
  end
  -- Only a debit overdraws.
  local function take(count) owed = math.max(owed, math.min(capacity, owed + count)) end
  if not stored and #debits > 0 then at = now - debits[1].age end
  for _, debit in ipairs(debits) do
    refill(now - debit.age)
    note_mark(at, owed)
    -- One from before the last call has been refilling since, unless it is a response's and was only on its way.
    local refilled = math.max(0, at - (now - debit.age)) / interval
    if call.settles_later and debit.age < 1e6 then refilled = 0 end
    owed = math.min(owed + math.max(0, debit.amount - refilled), 3650 * 86400e6 / interval) -- kLongestDebt
  end
  if denials > 0 then
    refill(denied_at)
    take(denials)
  end
  refill(now)
  for _, repayment in ipairs(repayments) do
    -- A bucket that has filled up since the loan has made good those tokens already.
    if call.settles_later or not repayment.lapsed or near_full_at <= repayment.receipt then
      owed = math.max(0, owed - refundable(repayment.receipt, repayment.count))
    end
  end
  note_mark(now, owed)
  if owed < capacity / 8 then near_full_at = now end

  local used = math.ceil(owed - 1e-9)
  local tokens, refused = share(used)
  owed = owed + tokens
  take(refused)
  if changes and owed + excess > 1e-9 then
    local value = struct.pack('<ddddd', owed, now, near_full_at, excess, ceiling)
    for _, mark in ipairs(marks) do value = value .. struct.pack('<dd', mark.time, mark.owed) end
    store(value, (owed + excess) * interval + 1e6, stored)
  elseif changes and stored then
    redis.call('DEL', key)
  end
  return tokens, used, owed * interval, math.max(0, owed + 1 - capacity) * interval, now
end

local function fixed_window()
  local id = tonumber(string.match(key, '%d+$'))
  local stored = redis.call('GET', key)
  if not stored and is_full() then return end
  local used = tonumber(stored or 0) + denials
  for _, debit in ipairs(debits) do
    if debit.window == id then used = used + debit.amount end
  end
  used = math.min(used, 1e18) -- kLargestCount
  for _, repayment in ipairs(repayments) do
    if repayment.receipt == id then used = math.max(0, used - repayment.count) end
  end
  local tokens, refused = share(used)
  local left = math.max(1, call.window_end - now)
  if changes and used + tokens + refused > 0 then
    store(whole(used + tokens + refused), left, stored)
  elseif changes and stored then
    redis.call('DEL', key)
  end
  return tokens, used, left, used + tokens < capacity and 0 or left, id
end

-- A sorted set of "time:count", scored by time. The member "total" has their sum, negated, as its score.
local function sliding_window()
  local total = -tonumber(redis.call('ZSCORE', key, 'total') or 0)
  local total_before = total
  if total == 0 and is_full() then return end
  if total > 0 then redis.call('ZREM', key, '') end -- A write that needs no memory, as in store().
  local function count_of(entry) return tonumber(string.match(entry, '%d+$')) end
  local function time_of(entry) return tonumber(string.match(entry, '^%d+')) end
  local function drop(from, to)
    local entries = redis.call('ZRANGEBYSCORE', key, from, to)
    if #entries == 0 then return 0 end
    local dropped = 0
    for _, entry in ipairs(entries) do dropped = dropped + count_of(entry) end
    redis.call('ZREMRANGEBYSCORE', key, from, to)
    total = total - dropped
    return dropped
  end
  local function add(time, count)
    count = count + drop(whole(time), whole(time))
    if count <= 0 then return end
    redis.call('ZADD', key, whole(time), whole(time) .. ':' .. whole(count))
    total = total + count
  end

  local receipt, held = nil, 0
  for _, spending in ipairs(spendings) do
    if spending.receipt ~= receipt then
      if held > 0 then add(receipt, held) end
      receipt, held = spending.receipt, drop(whole(spending.receipt), whole(spending.receipt))
    end
    local count = math.min(held, spending.count)
    held = held - count
    if count > 0 then add(receipt - spending.by, count) end
  end
  if held > 0 then add(receipt, held) end
  if total > 0 then
    drop(0, whole(now - period))
    -- Times from before the clock was set back.
    local ahead = drop(whole(now + 1e6), '+inf')
    if ahead > 0 then add(now, ahead) end
  end
  for _, repayment in ipairs(repayments) do add(repayment.receipt, -repayment.count) end
  for _, debit in ipairs(debits) do
    if debit.age < period then add(now - debit.age, debit.amount) end
  end
  if denials > 0 then add(denied_at, denials) end

  local kept = call.kept or capacity
  local used = math.min(total, kept)
  local tokens, refused = share(total)
  -- A loan counts from its end, the last moment at which a token of it may be spent, until told better.
  local time = tokens > needed and now + life or now
  if tokens + refused > 0 then add(time, tokens + refused) end

  if total > 0 then redis.call('ZADD', key, whole(-total - 1), 'total') end
  -- Until the total has fallen to each of the levels, in one pass from the oldest entry.
  local function waits_for(wanted)
    table.sort(wanted)
    local found, left, rank, entries, index, wait = {}, total, 1, {}, 1, 0
    for i = #wanted, 1, -1 do
      local level = wanted[i]
      while level >= 0 and left > level do
        if not entries[index] then
          entries, index = redis.call('ZRANGE', key, rank, rank + math.min(left - level - 1, 255)), 1
          if #entries == 0 then break end
          rank = rank + #entries
        end
        left, wait = left - count_of(entries[index]), math.max(1, time_of(entries[index]) + period - now)
        index = index + 1
      end
      found[level] = level < 0 and period or wait
    end
    return found
  end
  local next_level = math.max(0, math.min(total, capacity) - 1)
  local wanted = {next_level, kept - 1}
  for _, level in ipairs(levels) do table.insert(wanted, level) end
  local found = waits_for(wanted)
  local next_free = found[next_level]
  for i, level in ipairs(levels) do waits[i] = found[level] end
  -- Counted refusals that are older than what is kept can decide nothing.
  if count_denied and total > kept and found[kept - 1] > 1 then
    drop(0, '(' .. whole(found[kept - 1] + now - period))
  end

  if total > 0 then
    redis.call('ZADD', key, whole(-total), 'total')
    if changes or total ~= total_before then keep_for(period + 1e6) end
  elseif total_before > 0 or changes then
    redis.call('DEL', key)
  end
  return tokens, used, next_free, total < capacity and 0 or next_free, time
end

local lend = ({token_bucket = token_bucket, fixed_window = fixed_window, sliding_window = sliding_window})[call.algorithm]
local tokens, used, reset_after, retry_after, receipt = lend()
if not tokens then return {now, 'full'} end
local reply = {now, tokens, used, math.ceil(reset_after), math.ceil(retry_after), receipt}
for _, wait in ipairs(waits) do table.insert(reply, math.ceil(wait)) end
return reply
