-- SPDX-License-Identifier: MIT
-- Wireshark's view of every fancast header. Copy it to ~/.local/lib/wireshark/plugins/, or run
--     tshark -X lua_script:fancast.lua
-- The code points are the defaults. Preferences, under "fancast", change them.

local fancast = Proto("fancast", "fancast")
local prefs = fancast.prefs
prefs.meadcast_type = Pref.uint("MEADcast's routing type", 253)
prefs.domain_type = Pref.uint("Xcast's, CCSM's and OASIS's routing type", 254)
prefs.xcast_protocol = Pref.uint("Xcast's IPv4 protocol", 253)
prefs.meadcast_port = Pref.uint("MEADcast's UDP port", 1022)
prefs.channel_port = Pref.uint("The agents' UDP port", 1021)
prefs.start_sid = Pref.string("SM.Start", "5f00:0:0:fca5::1")

local malformed = ProtoExpert.new("fancast.malformed", "A fancast header is cut short",
	expert.group.MALFORMED, expert.severity.ERROR)
fancast.experts = { malformed }

-- A protocol, with a field NAME.KEY for each row: its type, its title, and its base or names.
local function define(name, title, rows)
	local proto, fields, list = Proto(name, title), {}, {}
	for key, row in pairs(rows) do
		local names = type(row[3]) == "table" and row[3] or nil
		local radix = names and base.DEC or row[3]
		fields[key] = ProtoField.new(row[2], name .. "." .. key, ftypes[row[1]], names, radix, row[4])
		list[#list + 1] = fields[key]
	end
	proto.fields = list
	return proto, fields
end

local function has_bit(range, index)
	return range:range(math.floor(index / 8), 1):bitfield(index % 8, 1) == 1
end

local function round_up(size, unit)
	return math.ceil(size / unit) * unit
end

local function add_address(tree, fields, name, range)
	return tree:add(fields[name .. (range:len() == 4 and "4" or "6")], range)
end

local function summarise(pinfo, protocol, text)
	pinfo.cols.protocol = protocol
	pinfo.cols.info = text
end

-- The ports that follow a routing header in a destination option, if they do.
local function option_ports(header, rest, count)
	if header:range(0, 1):uint() == 60 and rest and rest:len() >= 4 + 2 * count then
		return rest:range(4, 2 * count)
	end
end

---------------------------------------------------------------------------------------------------
local MEADCAST_KINDS = { [0] = "data", [0x20] = "notice", [0x40] = "response", [0x80] = "request" }
local meadcast, mf = define("meadcast", "MEADcast", {
	format = { "STRING", "Format" },
	source_port = { "UINT16", "Source port of the copies" },
	entries = { "UINT8", "Entries" },
	kind = { "UINT8", "Kind", MEADCAST_KINDS },
	hop_count = { "UINT8", "Hop count" },
	nonce = { "UINT64", "Nonce", base.HEX },
	mtu = { "UINT16", "MTU of the way on" },
	target4 = { "IPv4", "Target" }, target6 = { "IPv6", "Target" },
	router4 = { "IPv4", "Router" }, router6 = { "IPv6", "Router" },
	receiver4 = { "IPv4", "Receiver" }, receiver6 = { "IPv6", "Receiver" },
	marked = { "BOOLEAN", "Marked" },
	depth = { "UINT16", "Depth" },
	port = { "UINT16", "Port" },
})

-- `bits(offset, index)` reads the delivery bitmap at 0, and the router tags at 1.
local function meadcast_list(pinfo, tree, kind, addresses, size, bits, slots)
	local count = math.floor(addresses:len() / size)
	if kind >= 0x40 then
		add_address(tree, mf, "target", addresses:range(0, size))
	end
	for i = 0, kind < 0x40 and count - 1 or -1 do
		local is_router = bits(1, i)
		local entry = add_address(tree, mf, is_router and "router" or "receiver",
			addresses:range(i * size, size))
		entry:add(mf.marked, bits(0, i)):set_generated()
		if slots then
			entry:add(is_router and mf.depth or mf.port, slots:range(2 * i, 2))
		end
	end
	summarise(pinfo, "MEADcast", (MEADCAST_KINDS[kind] or "unknown") .. ", " .. count .. " listed")
end

local function meadcast_body(pinfo, tree, header, size, slots)
	local count, kind = header:range(4, 1):uint(), header:range(5, 1):uint()
	tree:add(mf.entries, header:range(4, 1))
	tree:add(mf.kind, header:range(5, 1))
	tree:add(mf.hop_count, header:range(6, 1))
	if kind >= 0x40 then
		tree:add(mf.nonce, header:range(8, 8))
	end
	meadcast_list(pinfo, tree, kind, header:range(24, count * size), size,
		function(map, i) return has_bit(header:range(8 + 8 * map, 8), i) end, slots)
end

local function meadcast_routing(pinfo, root, header, rest)
	local tree = root:add(meadcast, header)
	tree:add(mf.format, "routing header"):set_generated()
	meadcast_body(pinfo, tree, header, 16, option_ports(header, rest, header:range(4, 1):uint()))
end

local function meadcast_lmu(pinfo, root, header)
	local tree, flags = root:add(meadcast, header), header:range(5, 1)
	local kind = flags:bitfield(6, 1) == 1 and 0x40 or flags:bitfield(7, 1) * 0x80
	tree:add(mf.format, "LMU"):set_generated()
	tree:add(mf.entries, header:range(4, 1))
	tree:add(mf.kind, flags, kind)
	tree:add(mf.hop_count, flags, flags:bitfield(0, 6))
	meadcast_list(pinfo, tree, kind, header:range(16, 16 * header:range(4, 1):uint()), 16,
		function(map, i) -- in a little-endian word
			return has_bit(header:range(11 + 4 * map - math.floor(i / 8), 1), i % 8)
		end)
end

local function meadcast_udp(pinfo, root, data, size)
	local count = data:range(4, 1):uint()
	local header = data:range(0, 24 + count * (size + 2))
	local tree = root:add(meadcast, header)
	tree:add(mf.format, "UDP"):set_generated()
	tree:add(mf.source_port, header:range(2, 2))
	if header:range(5, 1):uint() == 0x40 then
		tree:add(mf.mtu, header:range(22, 2))
	end
	meadcast_body(pinfo, tree, header, size, header:range(24 + count * size, 2 * count))
	return header:len()
end

---------------------------------------------------------------------------------------------------
local xcast, xf = define("xcast", "Xcast", {
	version = { "UINT8", "Version", base.DEC, 0xf0 },
	anonymous = { "UINT8", "A (anonymous)", base.DEC, 0x08 },
	end_to_end = { "UINT8", "X (no X2U)", base.DEC, 0x04 },
	has_dscps = { "UINT8", "D (DSCPs)", base.DEC, 0x02 },
	has_ports = { "UINT8", "P (ports)", base.DEC, 0x01 },
	count = { "UINT8", "Destinations", base.DEC, 0x7f },
	checksum = { "UINT16", "Checksum", base.HEX },
	channel = { "BYTES", "Channel" },
	protocol = { "UINT8", "Protocol" },
	destination4 = { "IPv4", "Destination" }, destination6 = { "IPv6", "Destination" },
	marked = { "BOOLEAN", "Marked" },
	dscp = { "UINT8", "DSCP", base.DEC, 0xfc },
	port = { "UINT16", "Port" },
})

-- The flags stand at `at` and the bitmap at `lists`. `size` is an address's.
local function xcast_body(pinfo, tree, header, at, lists, size, ports)
	local flags, count = header:range(at, 1), header:range(at + 1, 1):bitfield(1, 7)
	for _, name in ipairs({ "version", "anonymous", "end_to_end", "has_dscps", "has_ports" }) do
		tree:add(xf[name], flags)
	end
	tree:add(xf.count, header:range(at + 1, 1))
	tree:add(xf.checksum, header:range(at + 2, 2))
	tree:add(xf.channel, header:range(at + 4, size))

	local unit = size == 4 and 4 or 8
	local addresses = lists + round_up(math.ceil(count / 8), unit)
	local dscps, has_dscps, marked = addresses + count * size, flags:bitfield(6, 1) == 1, 0
	if size == 4 and flags:bitfield(7, 1) == 1 then
		ports = header:range(dscps + (has_dscps and round_up(count, unit) or 0), 2 * count)
	end
	for i = 0, count - 1 do
		local entry = add_address(tree, xf, "destination", header:range(addresses + i * size, size))
		local is_marked = has_bit(header:range(lists), i)
		entry:add(xf.marked, is_marked):set_generated()
		marked = marked + (is_marked and 1 or 0)
		if has_dscps then entry:add(xf.dscp, header:range(dscps + i, 1)) end
		if ports then entry:add(xf.port, ports:range(2 * i, 2)) end
	end
	summarise(pinfo, "Xcast", marked .. " of " .. count .. " destinations")
end

local function xcast6(pinfo, root, header, rest)
	local ports = option_ports(header, rest, header:range(5, 1):bitfield(1, 7))
	xcast_body(pinfo, root:add(xcast, header), header, 4, 24, 16, ports)
end

local function xcast4(pinfo, root, data)
	local header = data:range(0, 4 * data:range(9, 1):uint())
	local tree = root:add(xcast, header)
	tree:add(xf.protocol, header:range(8, 1))
	if data:len() > header:len() then
		local payload = DissectorTable.get("ip.proto"):get_dissector(header:range(8, 1):uint())
		pcall(Dissector.call, payload, data:range(header:len()):tvb(), pinfo, root)
	end
	xcast_body(pinfo, tree, header, 0, 12, 4)
end

---------------------------------------------------------------------------------------------------
local OPERATIONS = { "notification", "addition", "deletion", "acknowledgement", "refresh", "end",
	"discovery", "ACR removal", "join", "active leaving", "inquiry" }
local ADDRESS_TYPES = { [0] = "none", "IPv6", "IPv4", "IPv6 prefix", "IPv4 prefix", "hybrid",
	"results", "the sender" }
local sm, sf = define("smcast", "Source-multicast", {
	identifier = { "IPv6", "SM.Identifier" },
	bit_string = { "BYTES", "BR.BitString" },
	bfr_id = { "UINT8", "BFR-id" },
	operation = { "UINT8", "MS.Header", OPERATIONS },
	seq = { "UINT8", "SEQ", base.HEX },
	status = { "UINT8", "Status" },
	serial = { "UINT16", "Serial" },
	mtu = { "UINT16", "MTU" },
	mark = { "UINT64", "Verification Mark", base.HEX },
	list = { "UINT8", "AL.Header", ADDRESS_TYPES },
	total = { "UINT32", "Address Number" },
	last = { "UINT32", "End Address Number" },
	block = { "UINT8", "AL.Header.AB", ADDRESS_TYPES },
	prefix_length = { "UINT8", "Prefix length" },
	address4 = { "IPv4", "Address" }, address6 = { "IPv6", "Address" },
	port = { "UINT16", "Port" },
	result = { "UINT8", "Result" },
})

-- SIDs are stored last first. `take(size)` gives the next bytes in the order of their use.
local function sid_reader(header)
	local index, at = header:range(3, 1):uint() - 1, 0
	local reader = {}
	function reader.take(size)
		local range = header:range(8 + 16 * index, 16):range(at, size)
		at = at + size
		if at == 16 then index, at = index - 1, 0 end
		return range
	end
	function reader.align() if at > 0 then index, at = index - 1, 0 end end
	function reader.more() return index >= 0 end
	function reader.at_bits() return index >= 0 and has_bit(header:range(8 + 16 * index, 1), 0) end
	function reader.left() return index + 1 end
	return reader
end

local function sm_bits(tree, sid)
	local item = tree:add(sf.bit_string, sid)
	for id = 1, 127 do
		if has_bit(sid, 128 - id) then item:add(sf.bfr_id, id):set_generated() end
	end
end

local function sm_block(tree, reader)
	local sid = reader.take(16)
	local kind, count, port = sid:range(1, 1):uint(), sid:range(2, 2):uint(), sid:range(4, 2)
	local block, entries = tree:add(sf.block, sid:range(1, 1)), {}
	if kind == 3 or kind == 4 then block:add(sf.prefix_length, sid:range(6, 1)) end
	for i = 1, count do
		entries[i] = kind == 6 and block:add(sf.result, reader.take(1))
			or add_address(block, sf, "address", reader.take(kind % 2 == 0 and 4 or 16))
	end
	reader.align()
	for i = 1, kind < 6 and count or 0 do
		entries[i]:add(sf.port, port:uint() > 0 and port or reader.take(2))
	end
	reader.align()
end

local function source_multicast(pinfo, root, header)
	local tree, reader, what = root:add(sm, header), sid_reader(header), "content"
	if reader.left() > 1 and reader.at_bits() then sm_bits(tree, reader.take(16)) end
	if reader.left() > 1 then
		local sid = reader.take(16)
		local item = tree:add(sf.operation, sid:range(1, 1))
		for _, f in ipairs({ { "seq", 2, 1 }, { "status", 3, 1 }, { "serial", 4, 2 },
			{ "mtu", 6, 2 }, { "mark", 8, 8 } }) do
			item:add(sf[f[1]], sid:range(f[2], f[3]))
		end
		what = OPERATIONS[sid:range(1, 1):uint()] or "unknown operation"
	end
	tree:add(sf.identifier, reader.take(16))
	if reader.at_bits() then sm_bits(tree, reader.take(16)) end
	if reader.more() then
		local sid = reader.take(16)
		local list = tree:add(sf.list, sid:range(1, 1))
		list:add(sf.total, sid:range(4, 4))
		list:add(sf.last, sid:range(8, 4))
		for _ = 1, sid:range(2, 1):uint() do sm_block(list, reader) end
	end
	summarise(pinfo, "Source-multicast", what)
end

---------------------------------------------------------------------------------------------------
local ccsm, cf = define("ccsm", "CCSM", {
	up = { "UINT8", "Up, towards the root", base.DEC, 0x01 },
	mgi = { "UINT64", "MGI", base.HEX },
})

local function ccsm_header(pinfo, root, header)
	local tree = root:add(ccsm, header)
	tree:add(cf.up, header:range(5, 1))
	tree:add(cf.mgi, header:range(8, 8))
	summarise(pinfo, "CCSM", (has_bit(header, 47) and "up" or "down") .. " the tree "
		.. header:range(8, 8):bytes():tohex(true))
end

local oasis, of = define("oasis", "OASIS", {
	direct = { "UINT8", "Direct", base.DEC, 0x01 },
	coded = { "UINT8", "Coded", base.DEC, 0x02 },
	prefix = { "BYTES", "Prefix" },
	length = { "UINT8", "Length" },
	block = { "UINT32", "Coding block" },
	mask = { "UINT16", "Datagrams of the block", base.HEX },
	trail = { "UINT16", "Passed", base.HEX },
})

local function oasis_prefix(tree, range)
	tree:add(of.prefix, range:range(0, 10)):add(of.length, range:range(10, 1))
end

local function oasis_header(pinfo, root, header)
	local tree, count = root:add(oasis, header), header:range(6, 1):uint()
	tree:add(of.direct, header:range(5, 1))
	tree:add(of.coded, header:range(5, 1))
	for i = 0, count - 1 do oasis_prefix(tree, header:range(8 + 12 * i, 12)) end
	local at = 8 + round_up(12 * count, 8)
	if has_bit(header, 46) then
		tree:add(of.block, header:range(at, 4))
		tree:add(of.mask, header:range(at + 4, 2))
		at = at + 8
	end
	for i = 0, header:range(7, 1):uint() - 1 do tree:add(of.trail, header:range(at + 2 * i, 2)) end
	summarise(pinfo, "OASIS", count .. " prefixes")
end

---------------------------------------------------------------------------------------------------
local MESSAGES = { "hello", "probe", "probe answer", "request", "reply", "operation", "echo",
	"echo answer", "join", "leave", "question", "answer", "member join", "member leave",
	"member reply" }
local channel, hf = define("fcst", "fancast's agents", {
	kind = { "UINT8", "Kind", MESSAGES },
	sender = { "UINT64", "Sender", base.HEX },
	stamp = { "UINT64", "Nanoseconds since 1970" },
	roles = { "UINT8", "Roles", base.HEX },
	hold = { "UINT32", "Hold time, ms" },
	lifetime = { "UINT32", "Lifetime, s" },
	verdict = { "UINT8", "Verdict" },
	router4 = { "IPv4", "Router" }, router6 = { "IPv6", "Router" },
	group4 = { "IPv4", "Group" }, group6 = { "IPv6", "Group" },
	source4 = { "IPv4", "Source" }, source6 = { "IPv6", "Source" },
	body = { "BYTES", "Body" },
	tag = { "BYTES", "Tag" },
})

local function channel_body(tree, kind, body, size)
	if kind == 1 then
		tree:add(hf.roles, body:range(0, 1))
		tree:add(hf.hold, body:range(2, 4))
		add_address(tree, hf, "router", body:range(12, size))
	elseif kind == 4 or kind == 5 then
		tree:add(hf.lifetime, body:range(4, 4))
		add_address(tree, hf, "router", body:range(8, size))
		for at = 8 + size, body:len() - 1, 2 * size do
			add_address(add_address(tree, hf, "group", body:range(at, size)), hf, "source",
				body:range(at + size, size))
		end
	elseif kind >= 9 and kind <= 12 then
		oasis_prefix(tree, body:range(0, 12))
		for at = kind == 12 and 20 or 24, kind == 11 and 0 or body:len() - 16, 16 do
			tree:add(hf.group6, body:range(at, 16))
		end
	elseif kind >= 13 then
		tree:add(hf.group6, body:range(0, 16))
		tree:add(hf.verdict, body:range(24, 1))
	end
end

local function channel_message(pinfo, root, data, size)
	local tree, kind = root:add(channel, data), data:range(5, 1):uint()
	tree:add(hf.kind, data:range(5, 1))
	tree:add(hf.sender, data:range(8, 8))
	tree:add(hf.stamp, data:range(16, 8))
	if data:len() > 40 then
		local body = data:range(24, data:len() - 40)
		channel_body(tree:add(hf.body, body), kind, body, size)
	end
	tree:add(hf.tag, data:range(24):range(data:len() - 40, 16))
	summarise(pinfo, "fancast", MESSAGES[kind] or "unknown message")
	return data:len()
end

---------------------------------------------------------------------------------------------------
-- A read past the end raises an error, which marks the packet and ends only our part of it.
local function guarded(dissect, pinfo, root, range, ...)
	local is_whole, length = pcall(dissect, pinfo, root, range, ...)
	if not is_whole then
		root:add(fancast, range):add_proto_expert_info(malformed)
	end
	return is_whole and length or range:len()
end

local function choose(header)
	local kind, left, format = header:range(2, 1):uint(), header:range(3, 1):uint(), header:range(4, 1):uint()
	if kind == 4 and left > 0 and header:len() >= 24 + 16 * left then
		local active = header:range(8 + 16 * left, 16):ipv6()
		return active == Address.ipv6(prefs.start_sid) and source_multicast
	elseif kind == prefs.meadcast_type and left <= 1 and header:range(7, 1):uint() == 0 then
		return left == 1 and meadcast_routing or meadcast_lmu
	elseif kind == prefs.domain_type then
		return left == 0 and xcast6 or left == 1 and ({ [0x20] = oasis_header, [0x30] = ccsm_header })[format]
	end
end

-- Wireshark walks IPv6's extension headers itself, so ours are read once it has.
local routing_headers = Field.new("ipv6.routing")
function fancast.dissector(tvb, pinfo, root)
	for _, found in ipairs({ routing_headers() }) do
		local header, after = found.range, found.offset + found.len
		local dissect = header and header:len() >= 8 and choose(header)
		if dissect then
			guarded(dissect, pinfo, root, header, after < tvb:len() and tvb:range(after) or nil)
		end
	end
end
register_postdissector(fancast)

local function in_udp(magic, dissect)
	return function(tvb, pinfo, root)
		if tvb:len() < #magic or tvb:raw(0, #magic) ~= magic then return 0 end
		local size = tostring(pinfo.net_src):find(":") and 16 or 4
		local length = guarded(dissect, pinfo, root, tvb:range(), size)
		if length < tvb:len() then Dissector.get("data"):call(tvb:range(length):tvb(), pinfo, root) end
		return tvb:len()
	end
end
meadcast.dissector = in_udp("MC", meadcast_udp)
channel.dissector = in_udp("fcst", channel_message)
function xcast.dissector(tvb, pinfo, root)
	return guarded(xcast4, pinfo, root, tvb:range())
end

local registered = {}
local function register()
	for _, entry in ipairs(registered) do DissectorTable.get(entry[1]):remove(entry[2], entry[3]) end
	registered = {
		{ "udp.port", prefs.meadcast_port, meadcast },
		{ "udp.port", prefs.channel_port, channel },
		{ "ip.proto", prefs.xcast_protocol, xcast },
	}
	for _, entry in ipairs(registered) do DissectorTable.get(entry[1]):add(entry[2], entry[3]) end
end
fancast.prefs_changed = register
register()
