-- Arguments: a path prefix and a count. Asks for the prefix plus a random number below the count,
-- or, with a count of 0, plus 1, 2, 3 and so on.
local prefix, count
local prepared = {}
local serial = 0

function init(args)
	prefix, count = args[1], tonumber(args[2])
	math.randomseed(os.time())
	wrk.headers["Host"] = "localhost"
	for number = 0, count - 1 do
		prepared[number] = wrk.format("GET", prefix .. number)
	end
end

function request()
	if count > 0 then
		return prepared[math.random(0, count - 1)]
	end
	serial = serial + 1
	return wrk.format("GET", prefix .. serial)
end

function done(summary, latency)
	local errors = 0
	for _, number in pairs(summary.errors) do
		errors = errors + number
	end
	print("result", summary.requests, errors, summary.bytes, summary.duration, latency:percentile(99))
end
