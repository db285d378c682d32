// Stands in front of libibverbs, and uses stdio where mlx5's driver does.
#include <dlfcn.h>
#include <stdio.h>

void *ibv_open_device(void *device) {
  FILE *file = fopen("/proc/cpuinfo", "r");
  if (file) fclose(file);
  return ((void *(*)(void *))dlsym(RTLD_NEXT, "ibv_open_device"))(device);
}
