/* Prints the title of each top-level window when it is shown or renamed, as a task bar would.
 * It starts once the X server has written its display number to our standard input. */
#include <X11/Xlib.h>
#include <stdio.h>

/* A window may be gone by the time we ask about it. */
static int ignore(Display *display, XErrorEvent *error) { return 0; }

int main(void) {
    Display *display = getchar() == EOF ? NULL : XOpenDisplay(NULL);
    if (!display)
        return 1;
    XSetErrorHandler(ignore);
    XSelectInput(display, DefaultRootWindow(display), SubstructureNotifyMask);
    Atom name = XInternAtom(display, "_NET_WM_NAME", False);
    setlinebuf(stdout);
    puts("window desktop");
    for (;;) {
        XEvent event;
        XNextEvent(display, &event);
        Window window;
        if (event.type == MapNotify) {
            window = event.xmap.window;
            XSelectInput(display, window, PropertyChangeMask);
        } else if (event.type == PropertyNotify && event.xproperty.atom == name) {
            window = event.xproperty.window;
        } else {
            continue;
        }
        Atom type;
        int format;
        unsigned long length, rest;
        unsigned char *title = NULL;
        XGetWindowProperty(display, window, name, 0, 256, False, AnyPropertyType, &type, &format,
                           &length, &rest, &title);
        if (title) {
            printf("window %s\n", title);
            XFree(title);
        }
    }
}
