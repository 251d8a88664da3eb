"""What numba's code expects of numba's C runtime, supplied here so that kernels run without it."""

import ctypes
from typing import Any

RUNTIME = """
declare ptr @malloc(i64)
declare void @free(ptr)

; One block holds numba's record of an array, with the reference count first and the data's address
; at byte 24, and then the data, on a cache line.
define ptr @NRT_MemInfo_alloc_aligned(i64 %size, i32 %alignment) {
  %padded = add i64 %size, 128
  %record = call ptr @malloc(i64 %padded)
  %failed = icmp eq ptr %record, null
  br i1 %failed, label %done, label %fill
fill:
  %address = ptrtoint ptr %record to i64
  %beyond = and i64 %address, 63
  %offset = sub i64 128, %beyond
  %data = getelementptr i8, ptr %record, i64 %offset
  %field = getelementptr i8, ptr %record, i64 24
  store i64 1, ptr %record
  store ptr %data, ptr %field
  br label %done
done:
  ret ptr %record
}

define void @NRT_MemInfo_call_dtor(ptr %record) {
  call void @free(ptr %record)
  ret void
}
"""


def foreign_symbols(module: Any) -> list[str]:
    """What a module uses that is neither LLVM's nor the C library's."""
    process = ctypes.CDLL(None)
    return [
        value.name
        for value in (*module.functions, *module.global_variables)
        if value.is_declaration
        and not value.name.startswith("llvm.")
        and (value.name.startswith(("Py", "_Py")) or not hasattr(process, value.name))
    ]
