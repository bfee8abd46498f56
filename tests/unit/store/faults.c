#include "store/faults.h"

#include <errno.h>
#include <pthread.h>
#include <stdatomic.h>

#define FAULT_BAD_SECTOR (1 << 16)
#define SECTOR_BYTES 512

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t changed = PTHREAD_COND_INITIALIZER;
static const char *faulty_path;
static unsigned current;
static uint64_t bad_offset;
static atomic_uint holding;
static _Atomic uint64_t reads;

void faults_set(const char *path, unsigned faults)
{
	pthread_mutex_lock(&lock);
	faulty_path = path;
	current = faults;
	pthread_cond_broadcast(&changed);
	pthread_mutex_unlock(&lock);
}

void faults_spoil(const char *path, uint64_t offset)
{
	pthread_mutex_lock(&lock);
	faulty_path = path;
	current |= FAULT_BAD_SECTOR;
	bad_offset = align_down(offset, SECTOR_BYTES);
	pthread_mutex_unlock(&lock);
}

void faults_wait_until_holding(unsigned count)
{
	pthread_mutex_lock(&lock);
	while (holding < count)
		pthread_cond_wait(&changed, &lock);
	pthread_mutex_unlock(&lock);
}

unsigned faults_holding(void)
{
	return holding;
}

uint64_t faults_reads(void)
{
	return reads;
}

static bool applies(const struct device *device, unsigned faults)
{
	return current & faults && device->path && strcmp(device->path, faulty_path) == 0;
}

static bool passes(const struct device *device, unsigned hold, unsigned fail)
{
	pthread_mutex_lock(&lock);
	if (applies(device, hold)) {
		holding++;
		pthread_cond_broadcast(&changed);
		while (applies(device, hold))
			pthread_cond_wait(&changed, &lock);
		holding--;
	}

	bool fails = applies(device, fail);

	pthread_mutex_unlock(&lock);
	return !fails;
}

static bool meets_bad_sector(const struct device *device, size_t size, uint64_t offset, bool mend)
{
	pthread_mutex_lock(&lock);

	bool meets = applies(device, FAULT_BAD_SECTOR) && offset < bad_offset + SECTOR_BYTES &&
		     bad_offset < offset + size;

	if (meets && mend)
		current &= ~(unsigned)FAULT_BAD_SECTOR;
	pthread_mutex_unlock(&lock);
	return meets;
}

static int faulty_read(struct device *device, void *bytes, size_t size, uint64_t offset,
		       enum device_read how)
{
	reads++;
	if (how == DEVICE_READ_NOWAIT &&
	    !passes(device, 0, FAULT_HOLD_READS | FAULT_FAIL_READS | FAULT_COLD))
		return -EAGAIN;
	if (how != DEVICE_READ_NOWAIT && !passes(device, FAULT_HOLD_READS, FAULT_FAIL_READS))
		return -EIO;
	if (meets_bad_sector(device, size, offset, false))
		return -EIO;
	return device_kernel_io.read(device, bytes, size, offset, how);
}

static int faulty_write(struct device *device, const void *bytes, size_t size, uint64_t offset)
{
	(void)meets_bad_sector(device, size, offset, true);
	return passes(device, FAULT_HOLD_WRITES, FAULT_FAIL_WRITES)
		       ? device_kernel_io.write(device, bytes, size, offset)
		       : -EIO;
}

/* No test here cuts the power, and a real sync is slow. */
static int faulty_sync(struct device *device)
{
	return passes(device, FAULT_HOLD_WRITES, FAULT_FAIL_WRITES) ? 0 : -EIO;
}

const struct device_io faults_io = { faulty_read, faulty_write, faulty_sync };
