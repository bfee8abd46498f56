#include "kernel/attach.h"

#include <limits.h>
#include <linux/if_link.h>
#include <unistd.h>
#include <xdp/libxdp.h>

#include "kernel/object.h"
#include "kernel/ports.h"
#include "kernel/unpin.h"
#include "xdp.skel.h"

#define WHOLE_PROGRAM "ringside_xdp"
#define SHARED_PROGRAM "ringside_shared"
#define WORKER_QUEUE_FRAMES 2048
#define PIN_FORMAT KERNEL_INTERFACE_PIN_PREFIX "%d"

/* What runs on an interface. */
struct occupancy {
	enum kernel_xdp_mode mode; /* AUTO if nothing does */
	bool has_dispatcher;
	int lone_fd; /* of a former program of ours without a dispatcher, or -1; to be closed */
};

static int say_nothing(enum libxdp_print_level level, const char *format, va_list arguments)
{
	(void)level;
	(void)format;
	(void)arguments;
	return 0;
}

__attribute__((constructor)) static void keep_libxdp_off_the_log(void)
{
	libxdp_set_print(say_nothing);
}

static bool is_ours(const struct xdp_program *program)
{
	const char *name = program ? xdp_program__name(program) : NULL;

	return name && (strcmp(name, WHOLE_PROGRAM) == 0 || strcmp(name, SHARED_PROGRAM) == 0);
}

static struct xdp_multiprog *find_programs(int index)
{
	struct xdp_multiprog *programs = xdp_multiprog__get_from_ifindex(index);

	return libxdp_get_error(programs) ? NULL : programs;
}

static struct occupancy inspect(int index)
{
	struct xdp_multiprog *programs = find_programs(index);
	struct xdp_program *first = programs ? xdp_multiprog__main_prog(programs) : NULL;
	struct occupancy found = { .lone_fd = -1 };

	if (first) {
		found.mode = xdp_multiprog__attach_mode(programs) == XDP_MODE_SKB
				     ? KERNEL_XDP_GENERIC
				     : KERNEL_XDP_NATIVE;
		found.has_dispatcher = !xdp_multiprog__is_legacy(programs);
		if (is_ours(first))
			found.lone_fd = dup(xdp_program__fd(first));
	}
	xdp_multiprog__close(programs);
	return found;
}

static struct xdp_program *find_ours(struct xdp_multiprog *programs, uint32_t spared_id)
{
	struct xdp_program *program = xdp_multiprog__main_prog(programs);

	if (xdp_multiprog__is_legacy(programs))
		return is_ours(program) && xdp_program__id(program) != spared_id ? program : NULL;
	for (program = NULL; (program = xdp_multiprog__next_prog(program, programs));)
		if (is_ours(program) && xdp_program__id(program) != spared_id)
			break;
	return program;
}

/* Takes every program of ours but one off an interface. Returns 0 or a negated errno. */
static int evict(int index, uint32_t spared_id)
{
	for (int result = 0;;) {
		struct xdp_multiprog *programs = find_programs(index);
		struct xdp_program *program = programs ? find_ours(programs, spared_id) : NULL;

		if (program && xdp_multiprog__is_legacy(programs))
			result = xdp_multiprog__detach(programs);
		else if (program)
			result = xdp_program__detach(program, index,
						     xdp_multiprog__attach_mode(programs), 0);
		xdp_multiprog__close(programs);
		if (!program || result)
			return result;
	}
}

static bool pin(const struct kernel_xdp *xdp, int index, int program_fd, uint32_t *id,
		struct error *error)
{
	struct bpf_prog_info info = { 0 };
	char name[NAME_MAX];

	bpf_obj_get_info_by_fd(program_fd, &info, &(uint32_t){ sizeof(info) });
	*id = info.id;
	snprintf(name, sizeof(name), PIN_FORMAT, index);
	return kernel_pin(program_fd, xdp->directory, name, error);
}

static bool fail_to_attach(const struct kernel_interface *interface, int result,
			   struct error *error)
{
	return error_set(
		error, "cannot attach to %s: %s; see 'ip -details link show %s'", interface->name,
		result == -EBUSY || result == -EEXIST
			? "another XDP program holds it, in another mode or without a dispatcher"
			: strerror(-result),
		interface->name);
}

/* Each is a kernel thread, so only a node that steers has any. Returns 0 or a negated errno. */
static int start_workers(const struct kernel_xdp *xdp, const struct xdp_bpf *object)
{
	const struct bpf_cpumap_val worker = {
		.qsize = WORKER_QUEUE_FRAMES,
		.bpf_prog.fd = bpf_program__fd(object->progs.ringside_worker),
	};
	uint32_t count =
		kernel_xdp_settings(xdp).self ? bpf_map__max_entries(object->maps.workers) : 0;
	int result = 0;

	for (uint32_t cpu = 0; cpu < count && result == 0; cpu++)
		result = bpf_map_update_elem(bpf_map__fd(object->maps.workers), &cpu, &worker,
					     BPF_ANY);
	return result;
}

/* libxdp loads the program itself, as an extension of its dispatcher if the kernel can. */
static bool add(const struct kernel_xdp *xdp, struct kernel_interface *interface, bool defers,
		uint32_t *id, struct error *error)
{
	struct xdp_bpf *object = kernel_xdp_open_object(xdp, defers, error);
	enum xdp_attach_mode mode =
		interface->mode == KERNEL_XDP_GENERIC ? XDP_MODE_SKB : XDP_MODE_NATIVE;
	struct xdp_program *program;
	int result;
	bool added;

	if (!object)
		return false;

	DECLARE_LIBXDP_OPTS(xdp_program_opts, options, .obj = object->obj,
			    .prog_name = defers ? SHARED_PROGRAM : WHOLE_PROGRAM);

	program = xdp_program__create(&options);
	result = (int)libxdp_get_error(program);
	if (result == 0)
		result = xdp_program__attach(program, interface->index, mode, 0);
	added = result == 0 && pin(xdp, interface->index, xdp_program__fd(program), id, error);
	if (added && defers)
		result = start_workers(xdp, object);
	if (result != 0)
		added = fail_to_attach(interface, result, error);
	interface->defers = defers;
	if (!libxdp_get_error(program))
		xdp_program__close(program);
	xdp_bpf__destroy(object);
	return added;
}

static void let_only(const struct kernel_xdp *xdp, uint64_t token)
{
	struct xdp_settings settings = kernel_xdp_settings(xdp);

	settings.only_program = token;
	kernel_xdp_set_settings(xdp, &settings);
}

/* In place of `former_fd`, or of nothing if that is -1. libxdp has no call for this. */
static bool run_alone(const struct kernel_xdp *xdp, const struct kernel_interface *interface,
		      int former_fd, uint32_t *id, struct error *error)
{
	LIBBPF_OPTS(bpf_xdp_attach_opts, options, .old_prog_fd = former_fd);
	uint32_t mode =
		interface->mode == KERNEL_XDP_GENERIC ? XDP_FLAGS_SKB_MODE : XDP_FLAGS_DRV_MODE;
	int result = bpf_xdp_attach(interface->index, xdp->program_fd, mode | XDP_FLAGS_REPLACE,
				    &options);

	return result == 0 ? pin(xdp, interface->index, xdp->program_fd, id, error)
			   : fail_to_attach(interface, result, error);
}

/* If the dispatcher refuses the whole program, steering would rather be alone than slower. */
static bool add_in_mode(const struct kernel_xdp *xdp, struct kernel_interface *interface,
			enum kernel_xdp_mode mode, uint32_t *id, struct error *error)
{
	interface->mode = mode;
	return add(xdp, interface, false, id, error) ||
	       (kernel_xdp_settings(xdp).self && run_alone(xdp, interface, -1, id, error)) ||
	       add(xdp, interface, true, id, error);
}

static bool add_in_best_mode(const struct kernel_xdp *xdp, struct kernel_interface *interface,
			     uint32_t *id, struct error *error)
{
	kernel_take_refusal(&(struct error){ 0 });
	if (add_in_mode(xdp, interface, KERNEL_XDP_NATIVE, id, error))
		return true;
	if (!kernel_take_refusal(&interface->fallback))
		interface->fallback = *error;
	return add_in_mode(xdp, interface, KERNEL_XDP_GENERIC, id, error);
}

static void release(struct occupancy *found)
{
	if (found->lone_fd >= 0)
		close(found->lone_fd);
}

static bool attach(const struct kernel_xdp *xdp, struct kernel_interface *interface, uint32_t *id,
		   struct error *error)
{
	struct occupancy found = inspect(interface->index);
	enum kernel_xdp_mode mode = interface->mode ?: found.mode;
	bool attached;

	if (interface->mode == KERNEL_XDP_AUTO && mode == KERNEL_XDP_GENERIC)
		error_format(&interface->fallback,
			     "a program already ran in that mode; to try native mode again, stop "
			     "the node and run 'ringside detach'");
	if (found.mode != mode)
		evict(interface->index, 0);
	if (found.lone_fd >= 0 && found.mode == mode) {
		interface->mode = mode;
		let_only(xdp, 0);
		attached = run_alone(xdp, interface, found.lone_fd, id, error);
	} else {
		attached = mode == KERNEL_XDP_AUTO ? add_in_best_mode(xdp, interface, id, error)
						   : add_in_mode(xdp, interface, mode, id, error);
	}
	if (attached && interface->mode == KERNEL_XDP_GENERIC && kernel_xdp_settings(xdp).self)
		kernel_stop_merging(interface);
	release(&found);
	found = inspect(interface->index);
	interface->has_dispatcher = found.has_dispatcher;
	release(&found);
	return attached;
}

/* Frees the interfaces that have a pin in the directory, but for those in `kept`. */
static bool evict_pinned(const char *directory, const struct kernel_interface *kept, size_t count,
			 struct error *error)
{
	struct if_nameindex *all = if_nameindex();
	char path[PATH_MAX];
	int result = 0;

	if (!all)
		return error_set(error, "cannot list the interfaces: %s", strerror(errno));
	for (const struct if_nameindex *at = all; at->if_index && result == 0; at++) {
		int index = (int)at->if_index;
		bool is_kept = false;

		for (size_t i = 0; i < count; i++)
			is_kept |= kept[i].index == index;
		snprintf(path, sizeof(path), "%s/" PIN_FORMAT, directory, index);
		if (is_kept || access(path, F_OK) != 0)
			continue;
		result = evict(index, 0);
		if (result == 0)
			unlink(path);
		else
			error_format(error, "cannot detach from %s: %s", at->if_name,
				     strerror(-result));
	}
	if_freenameindex(all);
	return result == 0;
}

/*
 * Under a dispatcher the new program is added beside the former one, and does nothing until one
 * write to the settings hands over.
 */
bool kernel_xdp_attach(struct kernel_xdp *xdp, const struct kernel_interface *interfaces,
		       size_t count, struct error *error)
{
	uint32_t ids[KERNEL_XDP_MAX_INTERFACES] = { 0 };

	assert(count <= KERNEL_XDP_MAX_INTERFACES);
	if (!evict_pinned(xdp->directory, interfaces, count, error))
		return false;
	for (size_t i = 0; i < count; i++) {
		xdp->interfaces[i] = interfaces[i];
		if (!attach(xdp, &xdp->interfaces[i], &ids[i], error)) {
			/* A program that no daemon feeds would steer by a table that goes stale. */
			evict_pinned(xdp->directory, NULL, 0, &(struct error){ 0 });
			return false;
		}
	}
	xdp->interface_count = count;
	let_only(xdp, xdp->token);
	for (size_t i = 0; i < count; i++)
		evict(interfaces[i].index, ids[i]);
	return true;
}

bool kernel_detach_all(const char *directory, struct error *error)
{
	bool detached;
	int lock_fd;

	if (!kernel_is_permitted(error))
		return error_set(error, "only root can detach BPF programs");
	if (access(directory, F_OK) != 0 && errno == ENOENT)
		return true;
	lock_fd = kernel_xdp_lock(directory, error);
	if (lock_fd < 0)
		return false;
	detached = evict_pinned(directory, NULL, 0, error) && kernel_remove_pins(directory, error);
	close(lock_fd);
	return detached;
}
