#include <stdio.h>
#include <stdlib.h>
#include <string.h>

int main(int argc, char **argv) {
    const char *name = argc > 1 ? argv[1] : "world";
    printf("hello, %s (%zu letters)\n", name, strlen(name));
    return EXIT_SUCCESS;
}
