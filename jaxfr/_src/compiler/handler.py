"""The function that XLA calls for every kernel, in LLVM's text. A target adds `@run`.

It looks for a kernel's code among those that are loaded, with no lock, and else asks Python to load it.
"""

LOADED = 128  # kernels: a search has six, of about 100 kB each

# The structures are those of XLA's c_api.h, in its version 0.3.
HANDLER = f"""
%List = type {{ i64, ptr, i64, ptr, ptr }}
%Frame = type {{ i64, ptr, ptr, ptr, i32, %List, %List, {{ i64, ptr, i64, ptr, ptr, ptr }} }}
%Buffer = type {{ i64, ptr, i32, ptr, i64, ptr }}
%Extension = type {{ i64, i32, ptr, ptr }}
%Metadata = type {{ i64, i64, ptr, i32, i32, i32 }}
%Api = type {{ i64, ptr, {{ i64, ptr, i32, i32 }}, ptr, ptr, [4 x ptr] }}

@digests = global [{LOADED} x i64] zeroinitializer
@kernels = global [{LOADED} x ptr] zeroinitializer
@running = global i64 0
@load = global ptr null
@failure = private constant [29 x i8] c"jaxfr could not run a kernel\\00"

define internal ptr @find(i64 %digest) {{
entry:
  br label %look
look:
  %k = phi i32 [0, %entry], [%next, %miss]
  %place = getelementptr i64, ptr @digests, i32 %k
  %other = getelementptr ptr, ptr @kernels, i32 %k
  %before = load atomic i64, ptr %place seq_cst, align 8
  %kernel = load atomic ptr, ptr %other seq_cst, align 8
  %after = load atomic i64, ptr %place seq_cst, align 8
  %was = icmp eq i64 %before, %digest
  %is = icmp eq i64 %after, %digest
  %holds = and i1 %was, %is
  br i1 %holds, label %hit, label %miss
hit:
  ret ptr %kernel
miss:
  %next = add i32 %k, 1
  %more = icmp ult i32 %next, {LOADED}
  br i1 %more, label %look, label %none
none:
  ret ptr null
}}

; Put a kernel in a place, and return how many calls are running.
define i64 @install(i32 %k, i64 %digest, ptr %kernel) {{
  %place = getelementptr i64, ptr @digests, i32 %k
  %other = getelementptr ptr, ptr @kernels, i32 %k
  store atomic i64 0, ptr %place seq_cst, align 8
  store atomic ptr %kernel, ptr %other seq_cst, align 8
  store atomic i64 %digest, ptr %place seq_cst, align 8
  %calls = load atomic i64, ptr @running seq_cst, align 8
  ret i64 %calls
}}

; Copy the address of each buffer in a list, and return the place after the last.
define internal ptr @addresses(%List %list, ptr %to) {{
entry:
  %size = extractvalue %List %list, 2
  %items = extractvalue %List %list, 4
  br label %copy
copy:
  %k = phi i64 [0, %entry], [%next, %copy]
  %item = getelementptr ptr, ptr %items, i64 %k
  %buffer = load ptr, ptr %item
  %field = getelementptr %Buffer, ptr %buffer, i32 0, i32 3
  %data = load ptr, ptr %field
  %place = getelementptr ptr, ptr %to, i64 %k
  store ptr %data, ptr %place
  %next = add i64 %k, 1
  %more = icmp slt i64 %next, %size
  br i1 %more, label %copy, label %end
end:
  %after = getelementptr ptr, ptr %to, i64 %size
  ret ptr %after
}}

define ptr @handler(ptr %address) {{
entry:
  %frame = load %Frame, ptr %address
  %extension = extractvalue %Frame %frame, 1
  %is_call = icmp eq ptr %extension, null
  br i1 %is_call, label %call, label %extended
extended:
  %asked = load %Extension, ptr %extension
  %kind = extractvalue %Extension %asked, 1
  %is_query = icmp eq i32 %kind, 1
  br i1 %is_query, label %query, label %call
query:
  %metadata = extractvalue %Extension %asked, 3
  store %Metadata {{ i64 48, i64 24, ptr null, i32 0, i32 3, i32 0 }}, ptr %metadata
  ret ptr null
call:
  %arguments = extractvalue %Frame %frame, 5
  %results = extractvalue %Frame %frame, 6
  %given = extractvalue %List %arguments, 2
  %returned = extractvalue %List %results, 2
  %total = add i64 %given, %returned
  %buffers = alloca ptr, i64 %total
  %rest = call ptr @addresses(%List %arguments, ptr %buffers)
  call ptr @addresses(%List %results, ptr %rest)
  ; The attributes are in the order of their names: code, count and digest.
  %attributes = extractvalue %Frame %frame, 7, 5
  %each = load [3 x ptr], ptr %attributes
  %code = extractvalue [3 x ptr] %each, 0
  %count.scalar = extractvalue [3 x ptr] %each, 1
  %count.field = getelementptr ptr, ptr %count.scalar, i32 1
  %count.place = load ptr, ptr %count.field
  %count = load i64, ptr %count.place
  %digest.scalar = extractvalue [3 x ptr] %each, 2
  %digest.field = getelementptr ptr, ptr %digest.scalar, i32 1
  %digest.place = load ptr, ptr %digest.field
  %digest = load i64, ptr %digest.place
  br label %try
try:
  %tries = phi i32 [0, %call], [%tried, %ask]
  atomicrmw add ptr @running, i64 1 seq_cst
  %kernel = call ptr @find(i64 %digest)
  %is_loaded = icmp ne ptr %kernel, null
  br i1 %is_loaded, label %run, label %ask
run:
  %has_run = call i1 @run(%Frame %frame, ptr %kernel, ptr %buffers, i64 %count)
  atomicrmw sub ptr @running, i64 1 seq_cst
  br i1 %has_run, label %done, label %fail
done:
  ret ptr null
ask:
  atomicrmw sub ptr @running, i64 1 seq_cst
  %load = load ptr, ptr @load
  call void %load(i64 %digest, ptr %code)
  %tried = add i32 %tries, 1
  %again = icmp ult i32 %tried, 4
  br i1 %again, label %try, label %fail
fail:
  %error = alloca {{ i64, ptr, ptr, i32 }}
  store {{ i64, ptr, ptr, i32 }} {{ i64 28, ptr null, ptr @failure, i32 13 }}, ptr %error
  %api = extractvalue %Frame %frame, 2
  %field = getelementptr %Api, ptr %api, i32 0, i32 4
  %create = load ptr, ptr %field
  %made = call ptr %create(ptr %error)
  ret ptr %made
}}"""
