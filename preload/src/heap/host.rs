//! The allocator that the program would have had without us.

use std::ffi::{CStr, c_void};
use std::mem::MaybeUninit;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use super::{ALIGNMENT, Wanted};
use crate::next::{self, Next};

static MALLOC: Next = Next::new(c"malloc");
static CALLOC: Next = Next::new(c"calloc");
static MEMALIGN: Next = Next::new(c"memalign");
static REALLOC: Next = Next::new(c"realloc");
static FREE: Next = Next::new(c"free");
static USABLE_SIZE: Next = Next::new(c"malloc_usable_size");

const RTLD_DL_SYMENT: i32 = 1;

static LIBC: Code = Code::unknown();
static LOADER: Code = Code::unknown();
static MAPS_ITS_OWN: AtomicBool = AtomicBool::new(false);
static IN_EXECUTABLE: AtomicBool = AtomicBool::new(false);

/// Where a library's code lies: a start and a length.
struct Code([AtomicUsize; 2]);

impl Code {
    const fn unknown() -> Self {
        Self([AtomicUsize::new(0), AtomicUsize::new(0)])
    }

    #[inline]
    fn contains(&self, address: usize) -> bool {
        address.wrapping_sub(self.0[0].load(Relaxed)) < self.0[1].load(Relaxed)
    }

    /// Becomes the segment that holds `address`.
    fn locate(&self, address: *mut c_void) {
        extern "C" fn visit(info: *mut libc::dl_phdr_info, _: usize, search: *mut c_void) -> i32 {
            // SAFETY: the loader passes a valid description, and `search` is the pair below.
            let (base, segments, (code, address)) = unsafe {
                let segments =
                    std::slice::from_raw_parts((*info).dlpi_phdr, (*info).dlpi_phnum.into());
                ((*info).dlpi_addr, segments, *search.cast::<(&Code, u64)>())
            };
            for segment in segments.iter().filter(|segment| segment.p_type == libc::PT_LOAD) {
                let start = base.wrapping_add(segment.p_vaddr);
                if address.wrapping_sub(start) < segment.p_memsz {
                    code.0[0].store(start as usize, Relaxed);
                    code.0[1].store(segment.p_memsz as usize, Relaxed);
                }
            }
            0
        }
        let mut search = (self, address as u64);
        // SAFETY: `visit` gets the pair that it expects.
        unsafe { libc::dl_iterate_phdr(Some(visit), (&raw mut search).cast()) };
    }
}

pub fn identify() {
    LIBC.locate(next::find(c"gnu_get_libc_version"));
    LOADER.locate(next::find(c"__tls_get_addr"));
    next::resolve_all(&[&CALLOC, &MEMALIGN, &REALLOC, &FREE, &USABLE_SIZE]);
    let (malloc, allocator) = (MALLOC.resolve(), Code::unknown());
    if !LIBC.contains(malloc as usize) {
        allocator.locate(malloc);
        let brands = [c"mallocx", c"tc_malloc", c"mi_malloc"].map(next::find);
        MAPS_ITS_OWN.store(brands.iter().any(|&brand| allocator.contains(brand as usize)), Relaxed);
    }

    IN_EXECUTABLE.store(is_defined_before_ours(c"calloc"), Relaxed);
}

fn is_defined_before_ours(name: &CStr) -> bool {
    let ours = Code::unknown();
    ours.locate(identify as *mut c_void);
    let (mut info, mut symbol) = (MaybeUninit::uninit(), std::ptr::null::<libc::Elf64_Sym>());
    // SAFETY: the name is a C string, and the loader sets `symbol` to null or to one of its entries.
    unsafe {
        let first = libc::dlsym(libc::RTLD_DEFAULT, name.as_ptr());
        // An executable that merely takes the function's address has an undefined symbol there.
        !ours.contains(first as usize)
            && libc::dladdr1(first, info.as_mut_ptr(), (&raw mut symbol).cast(), RTLD_DL_SYMENT)
                != 0
            && symbol.as_ref().is_some_and(|symbol| symbol.st_shndx != 0)
    }
}

/// Whether the executable defines `malloc` itself, so that ours is never called.
pub fn is_in_executable() -> bool {
    IN_EXECUTABLE.load(Relaxed)
}

/// Whether it is jemalloc, tcmalloc or mimalloc. Those have calls of their own that would choke on
/// our blocks, so they keep every block, and we page what they map.
#[inline]
pub fn maps_its_own_memory() -> bool {
    MAPS_ITS_OWN.load(Relaxed)
}

#[inline]
pub fn is_libc(code: usize) -> bool {
    LIBC.contains(code)
}

#[inline]
pub fn is_loader(code: usize) -> bool {
    LOADER.contains(code)
}

#[inline]
pub fn allocate(Wanted { bytes, alignment, zeroed, .. }: Wanted) -> usize {
    // SAFETY: any size is sound, and the alignment is a power of two.
    unsafe {
        match (zeroed, alignment) {
            (true, _) => CALLOC.jump(1, bytes),
            (_, ALIGNMENT) => MALLOC.jump(bytes, 0),
            _ => MEMALIGN.jump(alignment, bytes),
        }
    }
}

#[inline]
pub unsafe fn reallocate(address: usize, bytes: usize) -> usize {
    // SAFETY: the caller's.
    unsafe { REALLOC.jump(address, bytes) }
}

#[inline]
pub unsafe fn release(address: usize) {
    // SAFETY: the caller's.
    unsafe { FREE.jump(address, 0) };
}

pub unsafe fn usable_size(address: usize) -> usize {
    // SAFETY: the caller's.
    unsafe { USABLE_SIZE.jump(address, 0) }
}
