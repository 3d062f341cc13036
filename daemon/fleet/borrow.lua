-- Lends the tokens of one key. `now` is set above, in microseconds.
local key, algorithm = KEYS[1], ARGV[1]
local function argument(index) return tonumber(ARGV[index]) end
local deadline, capacity, period, interval = argument(2), argument(3), argument(4), argument(5)
local window, needed, extra, greedy, life = argument(6), argument(7), argument(8), ARGV[9] == '1', argument(10)
local count_denied, denials, denied_at = ARGV[11] == '1', argument(12), now - argument(13)
local margin = argument(14)
-- The rest come in threes: a repayment's receipt, count and lapsed, then an early spending's receipt, count and time.
local first_repayment = 16
local last_repayment = first_repayment + 3 * (argument(15) - 1)
local changes = needed + extra + denials > 0 or #ARGV >= first_repayment

-- Nobody waits for this call any more, or it names a window that is not the present one.
if now > deadline or (window >= 0 and window ~= math.floor(now / period)) then return {now} end

local function whole(number) return string.format('%.0f', number) end
local function keep_for(duration) redis.call('PEXPIRE', key, whole(math.ceil(duration / 1000) + 1)) end

-- Loans shrink with the budget, so that tokens idle on one gateway do not refuse a request on another.
-- Also gives the number of refusals to count.
local function share(available)
  available = math.max(0, available)
  local tokens = math.min(needed, available)
  local spare = available - tokens
  local ahead = math.min(extra, math.floor(spare / 8)) + math.min(margin, math.floor(spare / 64))
  if greedy then ahead = math.min(extra + margin, spare) end
  return tokens + ahead, count_denied and needed - tokens or 0
end

local function token_bucket()
  local owed, at, near_full_at, excess, last_capacity = 0, now, 0, 0, capacity
  local stored = redis.call('GET', key)
  if stored then owed, at, near_full_at, excess, last_capacity = struct.unpack('<ddddd', stored) end
  -- Debt above a lowered burst is set aside, not forgiven: a gateway on the older policy still sees it.
  if capacity > last_capacity then owed, excess = owed + excess, 0 end
  if owed > capacity then owed, excess = capacity, excess + owed - capacity end

  at = math.min(at, now) -- The clock may have been set back.
  local function refill(time)
    owed = owed - math.max(0, time - at) / interval
    if owed < 0 then owed, excess = 0, math.max(0, excess + owed) end
    at = math.max(at, time)
  end
  if denials > 0 then
    refill(denied_at)
    owed = math.min(capacity, owed + denials)
  end
  refill(now)
  for i = first_repayment, last_repayment, 3 do
    -- A bucket that has filled up since the loan has made good those tokens already.
    if ARGV[i + 2] == '0' or near_full_at <= argument(i) then owed = math.max(0, owed - argument(i + 1)) end
  end
  if owed < capacity / 8 then near_full_at = now end

  local used = math.ceil(owed - 1e-9)
  local tokens, refused = share(capacity - used)
  owed = math.min(capacity, owed + tokens + refused)
  if changes then
    redis.call('SET', key, struct.pack('<ddddd', owed, now, near_full_at, excess, capacity))
    keep_for((owed + excess) * interval + 1e6)
  end
  return tokens, used, owed * interval, math.max(0, owed + 1 - capacity) * interval, now
end

local function fixed_window()
  local id = tonumber(string.match(key, '%d+$'))
  local used = tonumber(redis.call('GET', key) or 0) + denials
  for i = first_repayment, last_repayment, 3 do
    if argument(i) == id then used = math.max(0, used - argument(i + 1)) end
  end
  local tokens, refused = share(capacity - used)
  local left = math.max(1, (id + 1) * period - now)
  if changes then
    redis.call('SET', key, whole(used + tokens + refused))
    keep_for(left)
  end
  return tokens, used, left, used + tokens < capacity and 0 or left, id
end

-- A sorted set of "time:count", scored by time. The member "total" has their sum, negated, as its score.
local function sliding_window()
  local total = -tonumber(redis.call('ZSCORE', key, 'total') or 0)
  local total_before = total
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
  for i = last_repayment + 3, #ARGV, 3 do
    if argument(i) ~= receipt then
      if held > 0 then add(receipt, held) end
      receipt, held = argument(i), drop(ARGV[i], ARGV[i])
    end
    local count = math.min(held, argument(i + 1))
    held = held - count
    if count > 0 then add(receipt - argument(i + 2), count) end
  end
  if held > 0 then add(receipt, held) end
  if total > 0 then
    drop(0, whole(now - period))
    -- Times from before the clock was set back.
    local ahead = drop(whole(now + 1e6), '+inf')
    if ahead > 0 then add(now, ahead) end
  end
  for i = first_repayment, last_repayment, 3 do add(argument(i), -argument(i + 1)) end
  if denials > 0 then add(denied_at, denials) end

  local used = math.min(total, capacity)
  local tokens, refused = share(capacity - total)
  -- A loan counts from its end, the last moment at which a token of it may be spent, until told better.
  local time = tokens > needed and now + life or now
  if tokens + refused > 0 then add(time, tokens + refused) end

  -- Finds the entry whose end frees the next place. Counted refusals before it can decide nothing.
  local next_free, left, rank = 0, total, 1
  if total > 0 or total_before > 0 then redis.call('ZADD', key, whole(-total - 1), 'total') end
  while left > 0 and next_free == 0 do
    local entries = redis.call('ZRANGE', key, rank, rank + math.min(left - math.min(left, capacity), 255))
    if #entries == 0 then break end
    for _, entry in ipairs(entries) do
      left = left - count_of(entry)
      if left < capacity then
        next_free = math.max(1, time_of(entry) + period - now)
        break
      end
    end
    rank = rank + #entries
  end
  if count_denied and total > capacity and next_free > 1 then drop(0, '(' .. whole(next_free + now - period)) end

  if total > 0 then
    redis.call('ZADD', key, whole(-total), 'total')
    if changes or total ~= total_before then keep_for(period + 1e6) end
  else
    redis.call('DEL', key)
  end
  return tokens, used, next_free, total < capacity and 0 or next_free, time
end

local lend = ({token_bucket = token_bucket, fixed_window = fixed_window, sliding_window = sliding_window})[algorithm]
local tokens, used, reset_after, retry_after, receipt = lend()
return {now, tokens, used, math.ceil(reset_after), math.ceil(retry_after), receipt}
