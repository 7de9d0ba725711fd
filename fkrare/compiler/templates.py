"""The shape of the lanes, and the LLVM text that is the same for every problem."""

from fkrare.compiler import streams

WIDTH = 4
"""Lanes in a block, which advances as one vector. Wider ones spill, and repack their masks."""
STREAMS = 8
"""Random streams."""
VARIATES = 2 * STREAMS
"""Lanes that the streams serve at a time."""
LANES = 256
STRIDE = LANES + 8
"""Length of a row. The padding keeps rows from competing for the same cache sets."""
POINTERS = streams.STATE_WORDS * STREAMS
"""Where the context's addresses begin: constants, generator, then each routine and its data."""

SWEEP = """
define void @sweep(ptr noalias %rows, i64 %active, ptr %context, ptr noalias %stopped) {{
entry:
  %rounded = add i64 %active, {variates}
  %last = sub i64 %rounded, 1
  %helpings = udiv i64 %last, {variates}
  %served = mul i64 %helpings, {variates}
  %constants.at = getelementptr i64, ptr %context, i64 {pointers}
  %constants = load ptr, ptr %constants.at
{entry}
  br label %block
block:
  %first = phi i64 [0, %entry], [%next, %onward]
  %left = sub i64 %active, %first
  %partial = icmp slt i64 %left, {width}
  %count = select i1 %partial, i64 %left, i64 {width}
  %beyond = shl i64 -1, %count
  %live = xor i64 %beyond, -1
  %base = getelementptr double, ptr %rows, i64 %first
{body}
  %stop.bits = bitcast <{width} x i1> {stop} to i{width}
  %any = icmp ne i{width} %stop.bits, 0
  br i1 %any, label %stopping, label %onward
stopping:
{stopping}
  %stop.word = zext i{width} %stop.bits to i64
  %stop.live = and i64 %stop.word, %live
  %word = lshr i64 %first, 6
  %place = and i64 %first, 63
  %stop.placed = shl i64 %stop.live, %place
  %stop.at = getelementptr i64, ptr %stopped, i64 %word
  %stop.before = load i64, ptr %stop.at
  %stop.after = or i64 %stop.before, %stop.placed
  store i64 %stop.after, ptr %stop.at
  br label %onward
onward:
  %next = add i64 %first, {width}
  %more = icmp slt i64 %next, %active
  br i1 %more, label %block, label %done
done:
  ret void
}}
"""

# Calls a routine for each lane in a mask. `block` holds a vector per input, then per output.
EACH_LANE = f"""
define internal void @copy(ptr %from, i64 %from.step, ptr %to, i64 %to.step, i64 %count) \
alwaysinline {{
entry:
  br label %item
item:
  %k = phi i64 [0, %entry], [%next, %item]
  %from.k = mul i64 %k, %from.step
  %to.k = mul i64 %k, %to.step
  %from.at = getelementptr double, ptr %from, i64 %from.k
  %to.at = getelementptr double, ptr %to, i64 %to.k
  %value = load double, ptr %from.at
  store double %value, ptr %to.at
  %next = add i64 %k, 1
  %more = icmp slt i64 %next, %count
  br i1 %more, label %item, label %done
done:
  ret void
}}
define internal void @each_lane(ptr %block, i64 %inputs, i64 %outputs, i64 %mask, \
ptr %routine, ptr %data, ptr %generator) {{
entry:
  %in = alloca double, i64 %inputs
  %out = alloca double, i64 %outputs
  br label %test
test:
  %left = phi i64 [%mask, %entry], [%rest, %lane]
  %none = icmp eq i64 %left, 0
  br i1 %none, label %done, label %lane
lane:
  %index = call i64 @llvm.cttz.i64(i64 %left, i1 true)
  %column = getelementptr double, ptr %block, i64 %index
  %results = getelementptr <{WIDTH} x double>, ptr %column, i64 %inputs
  call void @copy(ptr %column, i64 {WIDTH}, ptr %in, i64 1, i64 %inputs)
  call void %routine(ptr %in, ptr %out, ptr %data, ptr %generator)
  call void @copy(ptr %out, i64 1, ptr %results, i64 {WIDTH}, i64 %outputs)
  %lower = sub i64 %left, 1
  %rest = and i64 %left, %lower
  br label %test
done:
  ret void
}}
declare i64 @llvm.cttz.i64(i64, i1)
"""

# A pass over `count` helpings of a buffer, of which there is at least one.
PASS = f"""
define internal void @{{name}}(ptr noalias %context, ptr noalias %buffer, i64 %count) {{{{
entry:
  br label %block
block:
  %k = phi i64 [0, %entry], [%next, %block]
  %base = getelementptr <{VARIATES} x double>, ptr %buffer, i64 %k
{{body}}
  %next = add i64 %k, 1
  %more = icmp slt i64 %next, %count
  br i1 %more, label %block, label %done
done:
  ret void
}}}}
"""
