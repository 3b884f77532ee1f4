import java.io.IOException;
import java.net.URI;
import org.apache.hadoop.fs.FileAlreadyExistsException;
import org.apache.hadoop.fs.Path;
import org.apache.hadoop.fs.RawLocalFileSystem;

/** Local files under the scheme `strict`. Like S3A, it throws at a rename over a file. */
public class StrictRename extends RawLocalFileSystem {
    @Override
    public URI getUri() {
        return URI.create("strict:///");
    }

    @Override
    public boolean rename(Path from, Path to) throws IOException {
        if (exists(to)) {
            throw new FileAlreadyExistsException("destination file exists: " + to);
        }
        return super.rename(from, to);
    }
}
