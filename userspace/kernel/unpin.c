#include "kernel/unpin.h"

#include <dirent.h>
#include <unistd.h>

#include "base/slice.h"
#include "kernel/object.h"
#include "sockmap.skel.h"
#include "xdp.skel.h"

static bool is_pin_of(const char *pin, const char *name)
{
	size_t length = strlen(name);

	return strncmp(pin, name, length) == 0 &&
	       (!pin[length] || strcmp(pin + length, KERNEL_DRAFT_PIN_SUFFIX) == 0);
}

static bool belongs_to(const char *pin, const struct bpf_object *object)
{
	struct bpf_program *program;
	struct bpf_map *map;
	bool found = false;

	bpf_object__for_each_map(map, object)
		found |= is_pin_of(pin, bpf_map__name(map));
	bpf_object__for_each_program(program, object)
		found |= is_pin_of(pin, bpf_program__name(program));
	return found;
}

static bool is_ours(const char *pin, const struct xdp_bpf *xdp, const struct sockmap_bpf *sockmap)
{
	return slice_starts_with(slice_from_string(pin), SLICE(KERNEL_INTERFACE_PIN_PREFIX)) ||
	       belongs_to(pin, xdp->obj) || belongs_to(pin, sockmap->obj);
}

bool kernel_remove_pins(const char *directory, struct error *error)
{
	if (!kernel_is_on_bpffs(directory))
		return error_set(error, "%s is not on a BPF file system", directory);

	struct xdp_bpf *xdp = xdp_bpf__open();
	struct sockmap_bpf *sockmap = sockmap_bpf__open();
	DIR *pins = xdp && sockmap ? opendir(directory) : NULL;
	const struct dirent *entry;
	bool removed = pins;

	while (removed && (entry = readdir(pins)))
		if (is_ours(entry->d_name, xdp, sockmap))
			removed = unlinkat(dirfd(pins), entry->d_name, 0) == 0;
	if (removed)
		rmdir(directory);
	else
		error_format(error, "cannot clear %s: %s", directory, strerror(errno));
	if (pins)
		closedir(pins);
	sockmap_bpf__destroy(sockmap);
	xdp_bpf__destroy(xdp);
	return removed;
}
