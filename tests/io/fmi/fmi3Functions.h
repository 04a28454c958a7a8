/* The types of FMI 3.0 that CasADi's exported C code names. CasADi's wheel ships no header. */
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#define FMI3_Export
#define fmi3True true
#define fmi3False false

typedef enum { fmi3OK, fmi3Warning, fmi3Discard, fmi3Error, fmi3Fatal } fmi3Status;
typedef int fmi3DependencyKind, fmi3IntervalQualifier;
typedef bool fmi3Boolean, fmi3Clock;
typedef float fmi3Float32;
typedef double fmi3Float64;
typedef int8_t fmi3Int8;
typedef int16_t fmi3Int16;
typedef int32_t fmi3Int32;
typedef int64_t fmi3Int64;
typedef uint8_t fmi3UInt8, fmi3Byte;
typedef uint16_t fmi3UInt16;
typedef uint32_t fmi3UInt32, fmi3ValueReference;
typedef uint64_t fmi3UInt64;
typedef const char *fmi3String;
typedef const fmi3Byte *fmi3Binary;
typedef void *fmi3Instance, *fmi3InstanceEnvironment, *fmi3FMUState;

/* The exported code never calls these. */
typedef void *fmi3LogMessageCallback, *fmi3ClockUpdateCallback, *fmi3IntermediateUpdateCallback;
typedef void *fmi3LockPreemptionCallback, *fmi3UnlockPreemptionCallback;
